"""Keeps the listing and the capture's table as the machine's devices come, go and change."""

import contextlib
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pqm.network.topology import Port
from router_agent.stack.layers import Stack
from router_agent.stack.listing import Listing
from router_agent.stack.table import Table, table_of
from router_agent.system.devices import Device, DeviceTable, read_port_vlans

_MPLS_SETTINGS = Path("/proc/sys/net/mpls/conf")
_RECHECK = 1.0  # seconds between looks at what makes no event, such as MPLS being switched on
_LINGER = 3.0  # seconds for which a device's last frames may wait in a ring
_HANDOVER = 0.5  # the same for one that has gone on standby, on which frames still arrive


class View(NamedTuple):
    listing: Listing
    table: Table
    skipped: tuple[int, ...]  # the indexes of the devices that are not captured
    names: dict[int, str]  # by a frame's `interface`


class StackWatch:
    """Any thread may call `view`."""

    def __init__(self, ports: Sequence[Port] = (), only_listed: bool = False) -> None:
        self._ports, self._only_listed = ports, only_listed
        self._lock = threading.Lock()
        self._devices = DeviceTable()
        self._indexes: dict[str, int] = {}
        self._working: dict[int, Device] = {}  # each as it was when it last passed frames
        self._stopped: dict[int, float] = {}  # until when those that have stopped are kept so
        self._mpls: set[int] = set()
        self._checked, self._stale = time.monotonic(), False
        self._view = self._build(self._checked)

    def view(self) -> View:
        """It is the same object until something changes."""
        with self._lock, contextlib.suppress(OSError):  # short of descriptors: the next call tries
            now = time.monotonic()
            self._stale |= self._devices.update()
            if now - self._checked > _RECHECK:
                self._checked = now
                self._stale |= self._taking_mpls() != self._mpls
            if self._stale or min(self._stopped.values(), default=now) < now:
                self._view, self._stale = self._build(now), False
        return self._view

    def close(self) -> None:
        self._devices.close()

    def _build(self, now: float) -> View:
        devices = self._devices.devices
        listing = Listing(Stack(devices), self._ports, self._only_listed, self._indexes)
        lately = devices | self._lingering(now)
        self._indexes |= {name: device.index for name, device in listing.named.items()}
        captured = listing
        if lately != devices:
            captured = Listing(Stack(lately), self._ports, self._only_listed, self._indexes)
        self._mpls = self._taking_mpls()
        vlans = read_port_vlans() if any(each.filters_vlans for each in devices.values()) else {}
        return View(
            listing,
            table_of(captured, self._mpls, vlans),
            tuple(sorted(i for i, each in lately.items() if not captured.is_captured(each))),
            {index & 0xFFFF: device.name for index, device in lately.items()},
        )

    def _lingering(self, now: float) -> dict[int, Device]:
        """A device that has just stopped or gone, as it was: its frames are still to be read."""
        connected = {i: d for i, d in self._devices.devices.items() if d.up and d.carrier}
        running = {index: device for index, device in connected.items() if not device.standby}
        until = {
            index: self._stopped.get(index, now + (_HANDOVER if index in connected else _LINGER))
            for index in self._working.keys() - running.keys()
            if index not in connected or connected[index].master == self._working[index].master
        }
        self._stopped = {index: then for index, then in until.items() if now < then}
        lingering = {index: self._working[index] for index in self._stopped}
        self._working = running | lingering
        return lingering

    def _taking_mpls(self) -> set[int]:
        found = set()
        for index, device in self._devices.devices.items() if _MPLS_SETTINGS.is_dir() else ():
            with contextlib.suppress(OSError):
                if (_MPLS_SETTINGS / device.name / "input").read_text().strip() != "0":
                    found.add(index)
        return found
