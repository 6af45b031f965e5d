"""`pqm-agent join`: from a token to the files of a node."""

import os
import shlex
from pathlib import Path

import msgspec
import tomli_w

from pqm.config.common import KEY_FILE
from pqm.config.generate.output import write_file
from pqm.config.installed import AGENT
from pqm.config.joined import IDENTITY_FILE, Identity, Membership
from pqm.config.keyfile import KeyFile, encode_key_file
from pqm.config.parse.lenient_toml import read_document
from pqm.config.parse.table import VERSION, fixed_word
from pqm.errors import InputError
from pqm.joining.messages import Welcome
from pqm.joining.token import Token
from router_agent.joining.join import ask_to_join, broker_of

_HEADER = (
    "# Written by `pqm-agent join`. The controller sends the rest. What is set here comes first,\n"
    "# and only here can one set state_dir, user, metrics and name_rules.\n"
)
_KEPT = ("state_dir", "user", "metrics", "name_rules")  # of a config that is replaced


def join(token: Token, given: Path | None, replace: bool) -> list[str]:
    """Returns what to tell. Whatever can be checked is checked before the token is spent."""
    folder = given or AGENT.folder
    file = folder / "agent.toml"
    if file.exists() and not replace:
        raise InputError(f"{file} exists. Add --replace to give this machine a new identity")
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{folder}: cannot be written. Run this as root, or give --dir")
    own: dict[str, object] = {"kind": "agent", "node": token.node, "joined": True}
    own |= {} if folder == AGENT.folder else {"state_dir": "state"}
    before = read_document(file) if file.exists() else {}
    own |= {fixed_word(key): each for key, each in before.items() if fixed_word(key) in _KEPT}
    files = _files(file, own, token, *ask_to_join(token))
    for name, content in files.items():
        write_file(folder / name, content)
    started = folder == AGENT.folder and AGENT.start([folder / name for name in files])
    run = shlex.join(["pqm-agent", "run", str(file)])
    return [
        f"Joined as {token.node}. " + ("The agent runs." if started else f"Start the agent: {run}"),
        "Once its neighbours have joined too, run on the controller: pqm-controller accept",
    ]


def _files(
    file: Path, own: dict[str, object], token: Token, secret: bytes, welcome: Welcome
) -> dict[str, bytes]:
    """The config comes last, since it marks the folder as taken."""
    trust = {"ca": "ca.pem"} if welcome.authorities else {}
    own = own | {"broker": {"url": str(broker_of(token)), **trust}}
    _, keys = Membership(file, own, secret, welcome.push).unfold()
    return {
        IDENTITY_FILE: msgspec.json.encode(Identity(1, secret, welcome.push)) + b"\n",
        KEY_FILE: encode_key_file(KeyFile(keys.user, keys.password, {})),
        **({"ca.pem": welcome.authorities.encode()} if welcome.authorities else {}),
        file.name: (_HEADER + tomli_w.dumps({"version": VERSION, **own})).encode(),
    }
