"""`invite`, `remove`, `apply` and `rotate`: each is one change, which the nodes then follow."""

import os
import shutil
import ssl
import time
from collections.abc import Callable, Iterator
from itertools import chain

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from controller.joining.site import Site
from pqm.config.common import KEY_FILE
from pqm.config.generate.description import Description
from pqm.config.generate.output import activate_keys, stage_keys, write_folder
from pqm.config.generate.pem import read_pem
from pqm.config.mqtt import BROKER, node_id
from pqm.config.parse.table import suggestion
from pqm.errors import InputError
from pqm.formatting import count
from pqm.joining.exchange import Invitation
from pqm.joining.token import SECRET_BYTES, Token, fingerprint
from pqm_mqtt import server_certificate

_ROTATED = ".rotated"  # an empty file, as old as the last rotation
_SETTLING_INTERVALS = 5  # for a plan to start, and the reports under the old keys to arrive


def invite(
    site: Site, name: str, edge: bool, seconds: float, replace: bool, tell: Callable[[str], None]
) -> str:
    """Gives the token. A node that was set up by hand keeps its login."""
    description, text, joined = site.description(), site.text(), name in site.joined()
    if joined and not replace:
        raise InputError(
            f"{name!r} has joined already. To shut that machine out and invite another, or the "
            "same one after a reinstall, add --replace"
        )
    if (site.folder / node_id(name)).is_file():
        raise InputError(f"no node can be named {name!r}, since {site.folder} has such a file")
    broker = description.nodes[name].broker if name in description.nodes else None
    if broker not in (None, description.agents_broker):
        raise InputError(f"{name!r} has a broker of its own, so copy its folder by hand")
    address, certificate = _broker(description)
    before = site.members().invitations.get(name)
    edge = edge or bool(before and before.edge and joined)
    invitation = Invitation(os.urandom(SECRET_BYTES), time.time() + seconds, edge)
    text.add_node(name)
    replacing = replace and name in description.nodes
    if replacing:
        (site.folder / node_id(name) / KEY_FILE).unlink(missing_ok=True)  # for a new password
    site.save(text, {name: invitation})
    if not site.wait_for_controller(5):
        tell("The controller does not seem to run. Start it before you join.")
    for line in chain(_mosquitto(site, description), _renew_held_keys(site) if replacing else ()):
        tell(line)
    return Token(address, name, fingerprint(certificate), invitation.secret).encode()


def remove(site: Site, name: str) -> Iterator[str]:
    description, text = site.description(), site.text()
    if name not in description.nodes:
        raise InputError(f"no node is named {name!r}. {suggestion(name, description.nodes)}")
    if path := next((spec for spec in description.paths if name in spec.points), None):
        raise InputError(
            f"{name!r} is on the path {path.name!r}. Change that in {site.file} first, "
            "and run `pqm-controller apply --force`"
        )
    text.remove_node(name)
    site.save(text, {})
    shutil.rmtree(site.folder / node_id(name), ignore_errors=True)
    yield f"Removed {name} and its links. Its login no longer works."
    yield from _mosquitto(site, description)
    yield from _renew_held_keys(site)


def apply(site: Site, force: bool) -> Iterator[str]:
    description = site.description()
    notes = write_folder(description, site.folder, force)
    yield from (f"warning: {warning}" for warning in description.warnings)
    yield from (f"note: {note}" for note in notes if not note.startswith("kept"))
    yield from delivered(site)


def delivered(site: Site) -> Iterator[str]:
    behind = site.wait_for_nodes()
    yield f"The controller and {count(len(site.joined()) - len(behind), 'node')} are up to date."
    yield from (f"{name} is not: {why}." for name, why in behind.items())
    yield from (f"{name} has not joined: copy its folder to it." for name in _by_hand(site))


def rotate(site: Site, force: bool = False) -> str:
    """No node uses the new keys until every node has them."""
    if by_hand := _by_hand(site):
        raise InputError(
            f"{by_hand[0]!r} was not invited, so its keys are copied by hand. Invite it, or use "
            f"`pqm rotate {site.folder}`, whose keys the joined nodes follow by themselves"
        )
    stage_keys(site.folder)
    if (behind := site.wait_for_nodes()) and not force:
        name, why = next(iter(behind.items()))
        raise InputError(
            f"the old keys stay in use, because {name} lacks the new ones: {why}. Run "
            "`pqm-controller rotate` when it is back, or with --force to go on without it"
        )
    # This step ends the keys from before the last rotation, which must be out of use by now.
    if (mark := site.folder / _ROTATED).exists():
        time.sleep(max(0.0, _settling(site) - abs(time.time() - mark.stat().st_mtime)))
    activate_keys(site.folder)
    mark.touch()
    behind = site.wait_for_nodes(given_up=behind)
    reached = count(len(site.joined()) - len(behind), "node")
    return f"New keys have reached {reached}, and come into use within two intervals."


def _renew_held_keys(site: Site) -> Iterator[str]:
    """One rotation leaves the old keys valid for spooled reports, and the second ends them."""
    yield f"Replacing the keys that the old machine held, which takes about {_settling(site):g} s."
    try:
        rotate(site)
        rotate(site)
        yield "Every key that the old machine held has been replaced."
    except InputError as error:
        yield f"warning: the old machine still knows keys. To end that, rotate twice. Now {error}"


def _settling(site: Site) -> float:
    network = site.config.network
    specs = *site.config.paths, *([network.spec] if network else ())
    return _SETTLING_INTERVALS * max((spec.interval for spec in specs), default=0.0)


def _by_hand(site: Site) -> list[str]:
    invited = site.members().nodes
    return [name for name in site.description().nodes if name not in invited]


def _broker(description: Description) -> tuple[str, bytes]:
    """Where nodes reach it, and its certificate."""
    broker, file = description.agents_broker, description.file
    if broker is None or not broker.tls:
        raise InputError(f"{file}: joining needs a broker with TLS. See [broker] in the docs")
    if named := description.broker.get("certificate"):
        try:
            first = x509.load_pem_x509_certificate(
                read_pem(file, "certificate", file.parent / named)
            )
        except ValueError as error:
            raise InputError(f"{file.parent / named}: no usable certificate ({error})") from None
        return str(broker.address), first.public_bytes(Encoding.DER)
    ca = description.broker.get("ca")
    checked = ssl.create_default_context(cafile=ca and file.parent / ca)
    return str(broker.address), server_certificate(broker.address, 10, checked)


def _mosquitto(site: Site, description: Description) -> Iterator[str]:
    if "url" in description.broker and "listen" not in description.broker:
        yield f"Now install {site.folder / BROKER}/* for Mosquitto, and reload it."
