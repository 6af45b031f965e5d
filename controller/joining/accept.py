"""`pqm-controller accept`: shows what the nodes have found, and writes it into the description."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from controller.joining.roster import Roster, twins
from controller.joining.site import Site
from pqm.errors import InputError
from pqm.joining.proposal import Proposal
from pqm.network.topology import Topology


@dataclass(frozen=True, slots=True)
class Found:
    proposal: Proposal
    remarks: list[str]

    def lines(self) -> Iterator[str]:
        proposal = self.proposal
        yield from (f"+ link   {link.name}" for link in proposal.added)
        yield from (f"- link   {link.name}" for link in proposal.replaced)
        yield from (f"+ edges  {node}: {', '.join(each)}" for node, each in proposal.edges.items())
        yield from (f"+ NAT    {node}" for node in proposal.nat)
        if not proposal.changes:
            yield "The nodes have found no cable that the description lacks."
        yield from self.remarks

    def document(self) -> dict[str, object]:
        proposal = self.proposal
        links = {
            "added": proposal.added,
            "replaced": proposal.replaced,
            "unheard": proposal.unheard,
        }
        return {
            **{key: [list(map(str, link.ends)) for link in each] for key, each in links.items()},
            "edges": dict(proposal.edges),
            "nat": proposal.nat,
            "held_back": proposal.held_back,
            "awaited": proposal.awaited,
            "remarks": self.remarks,
        }


def look(site: Site, with_management: bool) -> Found:
    if (roster := site.roster()) is None:
        raise InputError("the controller does not run, and only it hears what the nodes find")
    proposal = roster.proposal(site.description().network, site.members(), with_management)
    return Found(proposal, list(_remarks(site, roster, proposal)))


def write(site: Site, proposal: Proposal) -> list[str]:
    text = site.text()
    text.change_links(proposal.replaced, proposal.added)
    for node, edges in proposal.edges.items():
        text.set_on_node(node, "edges", list(edges))
    for node in proposal.nat:
        text.set_on_node(node, "nat", True)
    # From here on the description alone says whom to trust, once it has that node's edges.
    invitations = site.members().invitations
    trusted = {*proposal.edges, *(node.name for node in proposal.described.nodes if node.trusted)}
    changed = {n: replace(invitations[n], edge=False) for n in trusted & invitations.keys()}
    changed |= {n: replace(invitations[n], edge=True) for n in proposal.held_back}
    return [note for note in site.save(text, changed) if not note.startswith("kept")]


def _remarks(site: Site, roster: Roster, proposal: Proposal) -> Iterator[str]:
    topology = proposal.described
    links = {end for link in (*topology.links, *proposal.added) for end in link.ends}
    for link in proposal.cables.management:
        if links.isdisjoint(link.ends):
            yield (
                f"Left out as the management network: {link.name}. "
                "If it also carries traffic between them, add --management"
            )
    for link in proposal.unheard:
        yield f"No hello crosses {link.name}. If it is gone for good, delete it from {site.file}"
    for near, far in proposal.cables.one_sided[:20]:
        yield f"{near} hears {far}, which does not hear it, so that is no link"
    placed = {end.node for end in links} | {*proposal.edges, *topology.by_name}
    placed.update(proposal.held_back)
    for name in site.members().nodes:
        if (states := roster.states.get(name)) is None:
            yield f"{name} is invited, and has not joined"
        elif len(states) > 1:
            yield twins(name, states)
        elif not states:
            yield f"{name} has joined, but its agent is not heard"
        elif name in proposal.awaited:
            yield f"{name} has just started, and its hellos are still on their way"
        elif name not in placed:
            yield f"{name} hears no other node, and was not invited with --edge: it is not watched"
        elif states[0].survey.nat and not _is_trusted(name, topology, proposal):
            yield f"{name} says that it translates addresses. If so, give it `nat = true`"
    if proposal.held_back:
        yield (
            f"The edges of {', '.join(proposal.held_back)} are held back, since a cable to a "
            f"missing node would look like one. Waiting for {', '.join(proposal.awaited)}: "
            "run `accept` again once heard, or take a node out with "
            f"`pqm-controller remove --node {shlex.quote(proposal.awaited[0])}`"
        )


def _is_trusted(name: str, topology: Topology, proposal: Proposal) -> bool:
    node = topology.by_name.get(name)
    return name in (*proposal.edges, *proposal.held_back) or bool(node and node.trusted)
