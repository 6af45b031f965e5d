"""Error rates on seeded random topologies, through the real parser, hashing and judge."""

import random
from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace
from scipy.stats import beta

from benchmarks.table import Row
from pqm.protocol.verdict import Status
from tests.support.network_lab import blamed, named, random_network


def rates(quick: bool) -> Iterator[Row]:
    """Half of the topologies have clocks up to 50 ms apart, and links of 100 ms."""
    wrong, tried = Counter[str](), Counter[str]()

    def note(what: str, failed: bool) -> None:
        tried[what] += 1
        wrong[what] += failed

    for seed in range(4 if quick else 60):
        chance = random.Random(seed)
        lab = random_network(seed, chance.randint(6, 9), chance.randint(1, 4), 2, interval=10)
        lab.send(*lab.sites, 2000).send(*lab.sites[::-1], 1000)
        if seed % 2:
            lab.delay = 0.1
            lab.clocks.update({name: chance.choice((-0.025, 0.025)) for name in lab.names})
        healthy = lab.start().run(3)
        for verdict in healthy:
            clocks = "skewed" if seed % 2 else "true"
            note(
                f"Healthy intervals with an alarm, {clocks} clocks", verdict.status is Status.FAULTY
            )
            note(
                f"Healthy intervals inconclusive, {clocks} clocks",
                verdict.status is Status.INCONCLUSIVE,
            )
        routers = [each.name for each in healthy[-1].nodes if each.figures.sent > 4000]
        wires = [each.wire.nodes for each in healthy[-1].links if each.figures.sent > 4000]
        place = chance.choice(routers + wires)
        faults = lab.routers if place in routers else lab.wires
        faults[place] = chance.choice((lab.drop, lab.modify, lab.inject))(0.02)
        note(
            "Honest faults of 2% not placed exactly in 3 intervals", blamed(*lab.run(4)) != {place}
        )
        faults.clear()
        if transit := [name for name in routers if name not in lab.sites]:
            lab.run(2)
            liar = chance.choice(transit)
            lab.routers[liar] = chance.choice((lab.drop, lab.modify))(0.015)
            lab.hides.update([liar] * chance.randint(0, 1))
            lab.lies[liar] = chance.choice((lambda r: replace(r, left=r.entered), lambda r: None))
            sets = [named(verdict) for verdict in lab.run(4)]
            note("Liars at 1.5% not named in 3 intervals", not any(liar in each for each in sets))
            note("Liars missing from a set that was named", any(s and liar not in s for s in sets))
    for what in sorted(tried):
        bound = beta.ppf(0.95, wrong[what] + 1, tried[what] - wrong[what])
        figure = f"{wrong[what]} of {tried[what]} (under {bound:.1%})"
        yield what, figure, "", *(("", None) if "inconclusive" in what else ("0", not wrong[what]))
