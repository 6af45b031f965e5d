"""Adds to an interval's verdicts the flows that suffered, and how alike a link's two ends are."""

from msgspec.structs import replace

from pqm.flows.loss.explain import explain
from pqm.path.sketches import Judged
from pqm.protocol.report import Report
from pqm.protocol.verdict import Status


def add_flows(judged: Judged, report: Report, nat: bool, slight_loss: bool) -> None:
    """With `slight_loss`, links that are not faulty list their flows too."""
    altered = {each.ends: each for each in report.altered}
    for ends, measure in judged.measures.items():
        near, far = (report.layers[hop].flows for hop in ends)
        if (link := judged.verdicts.get(ends)) is None or near is None or far is None:
            continue
        wanted = link.status is Status.FAULTY or (slight_loss and link.missing)
        upstream, downstream = (near.summary(), far.summary()) if wanted else (None, None)
        if upstream and downstream and report.names is not None:
            evidence = explain(
                upstream,
                downstream,
                report.names,
                sent=link.sent,
                missing=link.missing + measure.expected,
                slack=measure.slipped,
                masked=measure.masked_slips,
                nat=nat,
                altered=altered.get(ends),
            )
            link = link.with_flows(evidence)
        judged.verdicts[ends] = replace(
            link, same_flows=near.mix.same_flows(far.mix), same_bytes=near.mix.same_bytes(far.mix)
        )
