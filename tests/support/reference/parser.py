"""Frames to identities."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import ip_address

from pqm.packets.frames import Frames, LinkType, Offload
from pqm.packets.records import Form
from pqm.packets.rules import Rules
from tests.support.reference import carried, discards, links, selection, tags, tunnels
from tests.support.reference.fragments import Datagram, Fragment
from tests.support.reference.options import blank_ip4_options, blank_ip6_options
from tests.support.reference.transport import Transport
from tests.support.reference.values import GRE, TCP, UDP, Identity, View

_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION = 0, 43, 44, 60
_MAX_IP_OPTIONS, _MAX_TUNNELS, _MAX_DATAGRAMS, _MAX_FRAME = 512, 4, 512, 1 << 20
_REASSEMBLY_NS = 10**9


@dataclass(frozen=True)
class _Origin:
    """What the outer layers of a frame have told."""

    time: int
    offload: int
    segment: int
    broadcast: bool
    for_a_group: bool
    on_wire: bool
    tunnelled: bool = False
    depth: int = 0
    local: bool = False  # this and the TTL are the innermost IP header's
    ttl: int = 0


class ReferenceParser:
    """It counts what `identity.Parser` counts on one interface; it does not hand markers over."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._live = bool(rules.min_ttl or rules.check_header)
        self._waiting: list[Datagram] = []  # oldest first

    def parse(self, frames: Frames) -> Iterator[Identity]:
        data = bytes(frames.data)
        for offset, time, captured, length, link, segment, offload, _, _ in frames.index.tolist():
            yield from self.expire(time)
            view = View(data[offset : offset + captured], max(captured, min(length, _MAX_FRAME)))
            ethernet = link == LinkType.ETHERNET
            on_wire = ethernet and any(view.held[:6])
            for found in links.open_link(link, view, self.rules.all_kinds):
                group = bool(view.number(0) & 1) if ethernet else found.broadcast
                origin = _Origin(time, offload, segment, found.broadcast, group, on_wire)
                yield from self._ip(origin, found.kind, found.view)

    def expire(self, time: int | None = None) -> Iterator[Identity]:
        for datagram in list(self._waiting):
            if time is not None and abs(time - datagram.started) <= _REASSEMBLY_NS:
                return
            yield from self._give_up_oldest()

    def _give_up_oldest(self) -> Iterator[Identity]:
        datagram = self._waiting.pop(0)
        orphan = datagram.orphan
        if orphan.version and not selection.is_ignored(self.rules, orphan, datagram.ports()):
            yield orphan

    def _ip(
        self, origin: _Origin, kind: int, view: View, rebuilt: bool = False
    ) -> Iterator[Identity]:
        if kind == tags.IP4:
            yield from self._ip4(origin, view, rebuilt)
        elif kind == tags.IP6:
            yield from self._ip6(origin, view, rebuilt)

    def _checks(self, origin: _Origin) -> bool:
        return self._live if origin.tunnelled else self.rules.check_header

    def _is_misaddressed(self, origin: _Origin, src: bytes, dst: bytes) -> bool:
        to_one = dst[0] < (224 if len(dst) == 4 else 255)
        in_group_frame = origin.for_a_group and not origin.depth
        return (to_one and in_group_frame) or discards.is_martian(src, dst, origin.on_wire)

    def _snapped(self, view: View, least: int = 0) -> View:
        return (
            View(view.held[: max(self.rules.snap, least)], view.length) if self.rules.snap else view
        )

    def _ip4(self, origin: _Origin, view: View, rebuilt: bool) -> Iterator[Identity]:
        header = self._snapped(view, 20)
        size, flags = (header.number(0) & 15) * 4, header.number(6, 2)
        length = view.length if rebuilt else header.number(2, 2) or view.length
        if header.number(0) >> 4 != 4 or not 20 <= size <= length <= view.length:
            return iter(()) if self._checks(origin) else self._malformed(Identity(), view)
        src, dst = header.read(12, 4), header.read(16, 4)
        offloaded = (origin.offload == Offload.TCP and origin.segment) or view.length > 0xFFFF
        if (
            self._checks(origin)
            and not rebuilt
            and (
                sum(header.number(at, 2) for at in range(0, size, 2)) % 0xFFFF
                or not (header.number(2, 2) or offloaded)
                or self._is_misaddressed(origin, src, dst)
                or discards.has_broken_options4(header.read(20, size - 20))
            )
        ):
            return iter(())
        local = dst[0] >= 224 or src == bytes(4) or b"\xa9\xfe" in (src[:2], dst[:2])
        origin = replace(origin, ttl=header.number(8), local=local)
        packet = Identity(src, dst, proto=header.number(9), version=4, ip_flags=flags >> 14)
        rest = view.first(length).skip(size)
        if flags & 0x3FFF:
            whole = header.read(0, 6) + bytes([flags >> 8 & 0xC0]) + header.read(7, size - 7)
            offset, more = (flags & 0x1FFF) * 8, bool(flags & 0x2000)
            part = Fragment(header.number(4, 2), offset, more, whole, rest, header.number(1) & 3)
            return self._fragment(origin, packet, part)
        packet = replace(packet, ip_options=blank_ip4_options(header.read(20, size - 20)))
        return self._payload(origin, packet, rest, size)

    def _ip6(self, origin: _Origin, view: View, rebuilt: bool) -> Iterator[Identity]:
        header = self._snapped(view, 40)
        length, proto = 40 + header.number(4, 2), header.number(6)
        checked = self._checks(origin) and not rebuilt
        offloaded = proto in (TCP, UDP) and (not checked or view.length > 40 + 0xFFFF)
        if rebuilt or (length == 40 and (offloaded or proto == _HOP_BY_HOP)):
            length = view.length
        if header.number(0) >> 4 != 6 or not 40 <= length <= view.length:
            return iter(()) if self._checks(origin) else self._malformed(Identity(), view)
        src, dst = header.read(8, 16), header.read(24, 16)
        if checked and (
            self._is_misaddressed(origin, src, dst)
            or (proto == _HOP_BY_HOP and discards.has_broken_options6(header.first(length)))
        ):
            return iter(())
        link_local = any(int.from_bytes(address[:2]) >> 6 == 0x3FA for address in (src, dst))
        local = link_local or dst[0] == 0xFF or src == bytes(16)
        origin = replace(origin, ttl=header.number(7), local=local)
        return self._extensions(
            origin, Identity(src, dst, proto=proto, version=6), view.first(length)
        )

    def _extensions(self, origin: _Origin, packet: Identity, view: View) -> Iterator[Identity]:
        header, at, link_at = self._snapped(view, 40), 40, 6
        if (
            header.read(4, 3) == bytes(3)
            and view.length >= 48
            and header.read(40, 3) == b"\6\0\xc2"
        ):
            packet, at = replace(packet, proto=TCP), 48  # Linux's mark on a frame over 64 KB
        while (
            packet.proto in (_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION)
            and at + 8 <= view.length
        ):
            following, size = header.number(at), (header.number(at + 1) + 1) * 8
            if packet.proto == _FRAGMENT:
                whole = (
                    header.read(0, link_at)
                    + bytes([following])
                    + header.read(link_at + 1, at - link_at - 1)
                )
                place = header.number(at + 2, 2)
                number, ecn = header.number(at + 4, 4), header.number(1) >> 4 & 3
                fragment = Fragment(
                    number, place & ~7, bool(place & 1), whole, view.skip(at + 8), ecn
                )
                return self._fragment(origin, replace(packet, proto=following), fragment)
            if at + size > view.length or at - 40 + size > _MAX_IP_OPTIONS:
                break
            extension = bytes([packet.proto]) + header.read(at + 1, size - 1)
            if packet.proto != _ROUTING:
                extension = blank_ip6_options(extension)
            elif extension[2] == 4 and size >= 24:  # segment routing
                packet = replace(packet, dst=extension[8:24])
                extension = extension[:3] + b"\0" + extension[4:]
            packet = replace(packet, proto=following, ip_options=packet.ip_options + extension)
            at, link_at = at + size, at
        return self._payload(origin, packet, view.skip(at), at)

    def _payload(
        self, origin: _Origin, packet: Identity, rest: View, headers: int
    ) -> Iterator[Identity]:
        rules = self.rules
        seen = View(rest.held[: max(rules.snap - headers, 0)], rest.length) if rules.snap else rest
        udp = packet.proto == UDP and rest.length >= 8
        port = seen.number(2, 2) if udp else 0
        opens = rules.tunnels and origin.depth < _MAX_TUNNELS
        if opens and (inner := tunnels.open_tunnel(packet.proto, port, rest, rules.all_kinds)):
            if self._is_short_lived(origin):
                return iter(())
            return self._ip(replace(origin, depth=origin.depth + 1, tunnelled=True), *inner)
        merged = origin.segment if origin.offload == Offload.UDP else 0
        to_agent = port and port == rules.control_port
        if (
            origin.ttl < rules.min_ttl
            or (to_agent and selection.is_own_traffic(rules, packet.dst, rest.skip(8), merged))
            or not self._selects(origin, packet)
            or selection.is_ignored(rules, packet, seen.read(0, min(rest.length, 4)))
        ):
            return iter(())
        return self._transport(origin, packet, rest, headers, port)

    def _transport(
        self, origin: _Origin, packet: Identity, rest: View, headers: int, port: int
    ) -> Iterator[Identity]:
        payloads, offload = [rest], origin.offload
        inner = tunnels.open_tunnel(packet.proto, port, rest, all_kinds=True)
        if (
            inner
            and self.rules.finishes_tunnels
            and not tunnels.is_mirror(packet.proto, port, rest)
        ):
            segment = origin.segment if offload == Offload.TCP else 0
            body = rest.skip(8 if port else 0)
            if self.rules.payload:
                bodies = carried.segments(body, *inner, segment, packet.proto == GRE)
            else:
                bodies = carried.blanks(body, *inner, offload, origin.segment)
            if bodies:
                if port:
                    ports = rest.read(0, 4)
                    bodies = [ports + ((8 + len(b)) % 2**16 << 16).to_bytes(4) + b for b in bodies]
                payloads, offload = [View(each, len(each)) for each in bodies], 0
        for each in payloads:
            yield from Transport(self.rules, offload, origin.segment, headers, each).read(packet)

    def _is_short_lived(self, origin: _Origin) -> bool:
        return origin.ttl < self.rules.min_ttl and not (origin.local or origin.broadcast)

    def _fragment(
        self, origin: _Origin, packet: Identity, fragment: Fragment
    ) -> Iterator[Identity]:
        selected = self._selects(origin, packet)
        may_be_tunnel = self.rules.tunnels and tunnels.may_carry_tunnel(
            packet.proto, self.rules.all_kinds
        )
        if self._is_short_lived(origin):
            return
        if not may_be_tunnel and (origin.ttl < self.rules.min_ttl or not selected):
            return
        packet = replace(packet, ip_options=b"", transport=fragment.id.to_bytes(4, "little"))
        if not fragment.is_possible() or origin.depth > _MAX_TUNNELS:
            place = (fragment.offset | fragment.more).to_bytes(4, "little")
            if selected and not selection.is_ignored(self.rules, packet, b""):
                stray = replace(packet, transport=packet.transport + place)
                yield from self._malformed(stray, fragment.payload)
            return
        key = (packet.src, packet.dst, packet.proto, fragment.id)
        for datagram in (each for each in self._waiting if each.key == key):
            if datagram.fits(fragment):
                break
            datagram.contradicted |= not datagram.repeats(fragment)
        else:
            if len(self._waiting) == _MAX_DATAGRAMS:
                yield from self._give_up_oldest()
            orphan = replace(packet, form=Form.INCOMPLETE, ip_flags=0) if selected else Identity()
            self._waiting.append(datagram := Datagram(key, orphan, origin.time))
        datagram.fragments.append(fragment)
        if (whole := datagram.whole()) and not (self._live and datagram.is_spoilt()):
            self._waiting.remove(datagram)
            kind = tags.IP4 if packet.version == 4 else tags.IP6
            yield from self._ip(replace(origin, depth=origin.depth + 1), kind, whole, rebuilt=True)

    def _malformed(self, packet: Identity, view: View) -> Iterator[Identity]:
        packet = replace(packet, form=Form.MALFORMED)
        return Transport(self.rules, 0, 0, 0, view).pieces(packet, 0)

    def _selects(self, origin: _Origin, packet: Identity) -> bool:
        rules = self.rules
        keep_local = rules.keep_local or any(net.is_multicast for net in rules.dst)
        if (origin.broadcast or origin.local) and not keep_local:
            return False
        return all(
            not prefixes or any(ip_address(address) in prefix for prefix in prefixes)
            for address, prefixes in ((packet.src, rules.src), (packet.dst, rules.dst))
        )
