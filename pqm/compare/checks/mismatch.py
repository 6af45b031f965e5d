"""Why two captures cannot be compared at all: NAT, a tunnel, or simply different traffic."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import product

import numpy as np

from pqm.compare.align.matching import SAME_CLOCK, SECOND, SIDES, Matching, match_scans
from pqm.compare.align.plan import Plan
from pqm.compare.align.selection import Treatment
from pqm.compare.arrays import Mask, total
from pqm.compare.options import Options
from pqm.compare.read.scan import FileScan
from pqm.packets.records import TUNNEL_NAMES, Note

# The link's two files, read under other options, and perhaps without the fields that get rewritten.
Rescan = Callable[[Options, bool], list[FileScan]]

_TUNNEL = np.uint8(Note.TUNNEL)
# Where the clocks say that the captures never ran together, this share of the samples must match
# to show that the clocks are wrong. Fewer are packets that recur.
_SAME_RUN_SHARE = 0.5
# An option is advised if it matches this share of the unmatched samples; the rest may be traffic
# that does not cross. Two runs of one traffic generator have payloads in common, though not all of
# them, so captures that seem to be of different times need the higher share.
_ADVICE_SHARE, _ADVICE_SHARE_APART = 0.1, 0.9
# NAT or a tunnel changes most of a host pair's packets. Below this share, loss is likelier.
_CHANGED_SHARE = 0.25


@dataclass(frozen=True, slots=True)
class Mismatch:
    reason: str
    may_be_dead: bool = False  # the link may pass nothing, which unanswered attempts would show
    certain: bool = True  # of the cause


def find_mismatch(plan: Plan, options: Options, share: float, rescan: Rescan) -> Mismatch | None:
    """`share` is the part of a link's traffic that matters."""
    matching = plan.matching
    first, second = (scan.point.name for scan in matching.scans)
    if hint := _undeclared(matching, options, share, rescan):
        return Mismatch(f"packets change between {first} and {second}: {hint}")
    judged = plan.selection.treatments == Treatment.JUDGED
    empty = [scan.point.name for scan in matching.scans if not scan.packets]
    apart = 0 if empty else _time_apart(*matching.scans)
    matches = int(
        np.sum(~matching.local[matching.match_host_pairs] | judged[matching.match_host_pairs])
    )
    fewest = min(int(np.sum(~matching.local[matching.sample_host_pairs(side)])) for side in SIDES)
    if matches and not (apart and matches < _SAME_RUN_SHARE * _within_overlap(plan)):
        return None
    if not fewest and not apart and judged.any() and options.selects:
        return None  # one end saw none of the chosen traffic
    if options.selects and not apart and judged.any() and not np.any(judged & matching.shared):
        return None
    if empty:
        reason = f"{empty[0]}'s capture holds no IP packets: check its interface and its filter"
        return Mismatch(reason, may_be_dead=True)
    lead = f"{first} and {second} have {'few packets' if matches else 'no packet'} in common"
    if apart:
        gap = timedelta(seconds=round(apart / SECOND))
        reason = f"{lead}, and by their clocks one ended {gap} before the other began"
        return Mismatch(reason)
    if np.any(matching.shared & ~matching.local):
        return Mismatch(
            f"{lead}, though the same hosts talk in both: they were not recorded together, "
            "or a proxy or firewall between them rewrites every packet",
            certain=False,
        )
    return Mismatch(
        f"{lead}: they are not on one path, or the link passes nothing. "
        "If the traffic should cross, name it with --src and --dst",
        may_be_dead=True,
        certain=False,
    )


def _time_apart(first: FileScan, second: FileScan) -> int:
    gap = max(first.first - second.last, second.first - first.last)
    return gap if gap > SAME_CLOCK else 0


def _within_overlap(plan: Plan) -> int:
    """How many judged samples the side with fewer has, while both captures seem to run."""
    placed = (plan.place_samples(side) for side in SIDES)
    return min(int(np.sum((ways != 0) & (places == 0))) for ways, places in placed)


def _undeclared(matching: Matching, options: Options, share: float, rescan: Rescan) -> str | None:
    """Where both ends hold traffic that the other lacks, see whether an option makes it match."""
    changed = [_changed_samples(matching, side) for side in SIDES]
    counts = [int(mask.sum()) for mask in changed]
    matches = len(matching.match_host_pairs)
    if min(counts) <= share * matches:
        return None
    rows = [matching.sampled[side].rows for side in SIDES]
    tunnels = np.concatenate([rows[s]["tunnel"][changed[s]] for s in SIDES])
    tunnel = TUNNEL_NAMES[np.bincount(tunnels, tunnels > 0).argmax()]
    wraps = f"a tunnel ({tunnel}) wraps them"
    hosts = [matching.hosts[:, matching.sample_host_pairs(s)[changed[s]]] for s in SIDES]
    one_host_stays = any(np.isin(hosts[0][end], hosts[1][end]).any() for end in range(2))
    trials = []
    if tunnel and not options.tunnels:
        trials.append((replace(options, tunnels=True), f"{wraps}; use --tunnels"))
    if not options.nat and (one_host_stays or not matches):
        trials.append((replace(options, nat=True), "NAT translates them; use --nat"))
    if len(trials) == 2:
        both = replace(options, nat=True, tunnels=True)
        trials.append((both, f"{wraps} and NAT translates them; use --tunnels --nat"))
    for rewritten, (other, hint) in product((False,) if matches else (False, True), trials):
        before, after = rescan(other, rewritten)
        trial = match_scans(before, after, other.nat)
        least = min(counts) * (_ADVICE_SHARE_APART if _time_apart(before, after) else _ADVICE_SHARE)
        if _changed_matches(trial) > max(share * len(trial.match_host_pairs), least):
            return hint
    return None


def _changed_samples(matching: Matching, side: int) -> Mask:
    """The samples that the other end lacks, in host pairs of which it lacks a large part."""
    host_pairs, unmatched = matching.sample_host_pairs(side), matching.sampled[side].unmatched
    sampled = np.bincount(host_pairs, None, matching.count)
    changed = total(host_pairs, unmatched, matching.count) > _CHANGED_SHARE * sampled
    mask: Mask = unmatched & (changed & ~matching.local & ~matching.looped)[host_pairs]
    return mask


def _changed_matches(trial: Matching) -> int:
    """Matches that differ in their addresses or ports, or in being tunnelled."""
    first, second = (side.matches for side in trial.sampled)
    single = (first["count"] == 1) & (second["count"] == 1)
    moved = trial.scans[0].host_pair_keys[trial.sampled[0].iface_pairs[trial.sampled[0].matched]]
    moved_to = trial.scans[1].host_pair_keys[trial.sampled[1].iface_pairs[trial.sampled[1].matched]]
    translated = (moved != moved_to) | (single & (first["flow"] != second["flow"]))
    wrapped = (first["notes"] ^ second["notes"]) & _TUNNEL != 0
    return int(np.sum((translated | wrapped) & ~trial.local[trial.match_host_pairs]))
