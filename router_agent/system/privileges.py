"""Giving up root and the right to load BPF, and keeping the one capability that a ring needs."""

import ctypes
import logging
import os
import pwd
import signal
import struct
from importlib import import_module

from pqm.errors import PqmError

log = logging.getLogger(__name__)

CAP_DAC_READ_SEARCH, CAP_NET_ADMIN, CAP_NET_RAW = 2, 12, 13
# With CAP_SYS_ADMIN, CAP_PERFMON and CAP_BPF.
_FOR_SET_UP = 1 << CAP_NET_ADMIN | 1 << 21 | 1 << 38 | 1 << 39
DEFAULT_USERS = ("pqm", "nobody")

_PR_SET_KEEPCAPS, _PR_SET_NO_NEW_PRIVS = 8, 38
_CAPABILITY_VERSION_3 = 0x20080522

# Python or a library imports these on first use. By then their files may be out of reach.
_IMPORTED_LATE = (
    "concurrent.futures.thread",
    "email.parser",
    "encodings.ascii",
    "encodings.idna",
    "encodings.latin_1",
    "numpy.ma",
)


def account_to_become(user: str | None) -> pwd.struct_passwd | None:
    """None where there is no root to give up, or the config says to stay root."""
    if os.geteuid() != 0:
        return None
    for name in (user,) if user else DEFAULT_USERS:
        try:
            account = pwd.getpwnam(name)
        except KeyError:
            continue
        if user is None and not _is_mapped(account.pw_uid):
            return None  # root only of a user namespace that holds nobody else
        return account if account.pw_uid else None
    raise PqmError(
        f"there is no user {user or DEFAULT_USERS[0]!r} to run as: make one with "
        f"`useradd --system {user or DEFAULT_USERS[0]}`, or set `user`"
    )


def become(account: pwd.struct_passwd, capture: bool) -> None:
    """Call it before any thread starts: capabilities belong to threads, and new ones inherit."""
    for name in _IMPORTED_LATE:
        import_module(name)
    try:
        _change_user(account)
        keep_only(CAP_NET_RAW if capture else None)
    except OSError as error:
        raise PqmError(
            f"cannot become the user {account.pw_name!r}: {error.strerror}. "
            'Start the agent as that user, or set user = "root"'
        ) from None
    log.info("gave up root, and runs as %s", account.pw_name)


def give_up_bpf() -> None:
    """For an agent started as a user with capabilities. Call it before any thread starts."""
    try:
        if os.geteuid() != 0 and _permitted() & _FOR_SET_UP:
            _keep(~_FOR_SET_UP)
    except OSError as error:
        raise PqmError(
            f"cannot give up CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN: {error.strerror}. "
            "Allow the system call capset, or start the agent without them"
        ) from None


def become_helper(channel: int, capability: int, account: pwd.struct_passwd | None = None) -> None:
    """For a forked child, which keeps one descriptor and one capability."""
    signal.set_wakeup_fd(-1)
    for meant_for_the_agent in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(meant_for_the_agent, signal.SIG_IGN)
    if channel:  # Python 3.11 takes the empty range from 0 to 0 for all descriptors
        os.closerange(0, channel)
    os.closerange(channel + 1, os.sysconf("SC_OPEN_MAX"))
    if account:
        _change_user(account)
    keep_only(capability)


def _change_user(account: pwd.struct_passwd) -> None:
    _call("prctl", _PR_SET_KEEPCAPS, 1, 0, 0, 0)
    os.setgroups([])
    os.setresgid(account.pw_gid, account.pw_gid, account.pw_gid)
    os.setresuid(account.pw_uid, account.pw_uid, account.pw_uid)


def keep_only(capability: int | None) -> None:
    _keep(0 if capability is None else 1 << capability)


def _permitted() -> int:
    sets = (ctypes.c_uint32 * 6)()  # effective, permitted, inheritable; then their high words
    _call("capget", _header(), sets)
    return int(sets[4] << 32 | sets[1])


def _keep(capabilities: int) -> None:
    """None stays inheritable, which also empties the ambient set."""
    high, low = divmod(_permitted() & capabilities, 1 << 32)
    _call("capset", _header(), (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0))
    _call("prctl", _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)


def _header() -> object:
    return ctypes.create_string_buffer(struct.pack("Ii", _CAPABILITY_VERSION_3, 0))


def _call(name: str, *arguments: object) -> None:
    passed = (ctypes.c_ulong(each) if isinstance(each, int) else each for each in arguments)
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*passed):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def _is_mapped(uid: int) -> bool:
    try:
        with open("/proc/self/uid_map") as lines:
            ranges = [[int(word) for word in line.split()] for line in lines]
    except OSError:
        return True
    return any(start <= uid < start + count for start, _, count in ranges)
