"""Writes out the configs that a description stands for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from pqm.config import expected, names
from pqm.config.agent import CAPTURE_SETTINGS, POINT_SETTINGS, AgentPath
from pqm.config.common import spec_document
from pqm.config.generate.description import Description
from pqm.config.generate.pem import read_pem
from pqm.config.network import agent_document, controller_document
from pqm.config.parse.table import VERSION

TOKEN_FILE = "token"

_HEADER = "# Written by `pqm init`. Change the description and run it again, or edits are lost.\n"
# What the description names relative to itself is copied into the node's folder as these.
_COPIES = {"ca": "ca.pem", "certificate": "certificate.pem", "private_key": "private-key.pem"}


def agent_files(description: Description, name: str) -> dict[str, bytes]:
    node = description.nodes[name]
    document = {"kind": "agent", "node": name, "listen": node.listen, **node.settings}
    if node.paths:
        document["agents"] = description.agents
    files: dict[str, bytes] = {}
    if node.broker:
        trust = {k: v for k, v in description.broker.items() if k == "ca" and node.broker.tls}
        document["broker"], files = _with_copies(description, {"url": node.broker, **trust})
    if node.network:
        document["network"] = agent_document(node.network)
    if node.paths:
        document["paths"] = [_point(path) for path in node.paths]
    return {"agent.toml": _toml(document), **files}


def controller_files(description: Description) -> dict[str, bytes]:
    document = {"kind": "controller", **description.controller}
    if "retention" in document:
        document["retention"] = f"{document['retention']:.15g}s"
    if needs_token(description):
        document["token_file"] = TOKEN_FILE
    external = "url" in description.broker and "listen" not in description.broker
    broker = {k: v for k, v in description.broker.items() if (k in ("url", "ca")) == external}
    document["broker"], files = _with_copies(description, broker)
    document |= expected.document(description.expected_drops)
    document |= names.document(description.names)
    if description.network:
        document |= controller_document(description.network)
    if description.paths:
        document["paths"] = [spec_document(spec) for spec in description.paths]
    return {"controller.toml": _toml(document), **files}


def needs_token(description: Description) -> bool:
    dashboard = description.controller.get("dashboard")
    return bool(
        dashboard and not dashboard.is_loopback and "token_file" not in description.controller
    )


def _with_copies(
    description: Description, table: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    copied = [key for key in _COPIES if key in table and not Path(table[key]).is_absolute()]
    file = description.file
    files = {_COPIES[key]: read_pem(file, key, file.parent / table[key]) for key in copied}
    return {**table, **{key: _COPIES[key] for key in copied}}, files


def _point(path: AgentPath) -> dict[str, object]:
    keys = (*POINT_SETTINGS, *CAPTURE_SETTINGS, "upstream", "downstream", "marker_to", "address")
    return spec_document(path.spec) | {k: v for k in keys if (v := getattr(path, k)) is not None}


def _toml(document: Mapping[str, Any]) -> bytes:
    return (_HEADER + tomli_w.dumps({"version": VERSION, **_plain(document)})).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [_plain(item) for item in value]
    if value is None:
        return "off"
    return value if isinstance(value, int | float) else str(value)
