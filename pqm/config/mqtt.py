"""What agents, the controller and the broker must agree on: topics, logins and access rules.

A node has one id, which is safe in a topic, a login and a folder's name. A source publishes reports
under its own id and reads its own receipts, and the controller reads all reports and publishes all
receipts. Password hashes and access lists are in Mosquitto's formats, so that the same logins serve
the built-in broker and Mosquitto.
"""

import base64
import hashlib
import hmac
import re
import secrets
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from pqm.protocol.spec import PathSpec

CONTROLLER = "controller"
BROKER = "broker"
REPORTS = "pqm/v1/reports"
RECEIPTS = "pqm/v1/receipts"
JOINING = "joining"  # where a path's id stands in other topics

_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
# Mosquitto 2.0's own count. The passwords are random, so stretching would add nothing.
_ROUNDS = 101


@lru_cache(maxsize=1 << 12)
def node_id(name: str) -> str:
    """The name itself where it is safe everywhere; else its safe part and a digest."""
    if _PLAIN.fullmatch(name) and name.lower() not in (CONTROLLER, BROKER):
        return name
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^A-Za-z0-9]+", "-", unaccented).strip("-")[:40] or "node"
    return f"{readable}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def report_topic(spec: PathSpec, hop: int = 0) -> str:
    """Where the source publishes its reports, and another point its statuses."""
    return f"{REPORTS}/{node_id(spec.points[hop])}/{spec.id.hex()}"


def from_any_node(topic: str) -> str:
    """The filter for a path's reports and all its statuses, given the topic of one of them."""
    return f"{REPORTS}/+/{topic.rpartition('/')[2]}"


def receipt_topic(spec: PathSpec) -> str:
    return f"{RECEIPTS}/{node_id(spec.points[0])}/{spec.id.hex()}"


def guest_id(name: str) -> str:
    """The login of a node's token, which is no node's id."""
    return f"{node_id(name)}~join"


def joining_topics(user: str) -> tuple[str, str]:
    """For joining and for pushed configs: to the controller, and from it."""
    return f"{REPORTS}/{user}/{JOINING}", f"{RECEIPTS}/{user}/{JOINING}"


def writable(user: str) -> str:
    """The topic filter under which a login may publish."""
    return f"{RECEIPTS}/+/+" if user == CONTROLLER else f"{REPORTS}/{user}/+"


def readable(user: str) -> str:
    return f"{REPORTS}/+/+" if user == CONTROLLER else f"{RECEIPTS}/{user}/+"


def new_password() -> str:
    return secrets.token_urlsafe(24)


def hash_password(password: str) -> str:
    return _hash(password, secrets.token_bytes(12))


def matches(password: str, hashed: str) -> bool:
    try:
        salt = base64.b64decode(hashed.split("$")[3])
    except (IndexError, ValueError):
        return False
    return hmac.compare_digest(_hash(password, salt).encode(), hashed.encode())


def mosquitto_passwords(hashes: Mapping[str, str]) -> str:
    return "".join(f"{user}:{hashed}\n" for user, hashed in hashes.items())


def mosquitto_acl(users: Iterable[str]) -> str:
    rules = (f"user {u}\ntopic write {writable(u)}\ntopic read {readable(u)}\n" for u in users)
    return "\n".join(("# Written by `pqm init`. Mosquitto denies what is not listed.\n", *rules))


def _hash(password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"$7${_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
