"""Hashes the packets of which no interface tells, so that the router's books balance."""

from collections.abc import Callable

from pqm.network.recording.peers import LINK
from pqm.network.recording.port import PortRecorder
from pqm.network.recording.recording import DROPPED, MADE, TRANSIT, IntervalPlan
from pqm.network.recording.runs import Runs
from pqm.network.spec import NetworkSpec
from pqm.network.topology import KERNEL
from pqm.packets.frames import OUTGOING, Frames
from pqm.packets.identity import Batch
from pqm.packets.records import Form


class KernelRecorder(PortRecorder):
    """For the packets that the router dropped, or made under another host's address.

    A made packet's frame is OUTGOING. A dropped one's `interface` is the number of its kind of
    drop, and its frame is SWITCHED if it was being bridged. Spoil an interval in which some dropped
    packets were only counted.
    """

    def __init__(self, spec: NetworkSpec, plan_for: Callable[[int], IntervalPlan]) -> None:
        super().__init__(spec, KERNEL, False, plan_for)

    def add(self, batch: Batch, frames: Frames) -> None:
        if not len(batch):
            return
        batch.records["ttl"] = 255  # the router may have lowered it, and did not drop it for that
        records = (runs := Runs(batch.records)).firsts
        for leaving in (False, True):  # it may have been dropped before either translation or after
            if rewrites := self.own.translations.find(records, leaving):
                runs.rewrite(rewrites)
        passing = ~(self._own(records)[0] | self.own.broadcast.holds(records, "dst"))
        passing &= records["form"] != Form.INCOMPLETE
        made = passing & (records["packet_type"] == OUTGOING)
        masks = {(TRANSIT, LINK): made}
        for number in set(records["interface"][passing & ~made].tolist()):
            masks[DROPPED, str(number)] = passing & ~made & (records["interface"] == number)
        self._count(batch, runs, lambda _: (masks, {MADE: made}))
