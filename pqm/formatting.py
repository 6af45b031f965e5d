"""Counts, shares, protocols and endpoints as people read them, the same in every program."""

_PROTOCOLS = {1: "ICMP", 6: "TCP", 17: "UDP", 47: "GRE", 50: "ESP", 58: "ICMPv6", 132: "SCTP"}


def count(number: int, noun: str = "") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}" if noun else f"{number:,}"


def percent(share: float) -> str:
    """Two figures or so, and never "0%" or "100%" for what is not."""
    value = 100 * share
    if 0 < value < 0.001:
        return "<0.001%"
    if 99.9 < value < 100:
        return ">99.9%"
    return f"{value:.2g}%" if value < 1 else f"{value:,.1f}".removesuffix(".0") + "%"


def packets_of(part: int, whole: int) -> str:
    """Such as "44 of 927 packets (4.7%)"."""
    share = f" ({percent(part / whole)})" if whole else ""
    return f"{part:,} of {count(whole, 'packet')}{share}"


def protocol(number: int) -> str:
    return _PROTOCOLS.get(number, f"protocol {number}")


def endpoint(address: str, port: int) -> str:
    if not port:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def printable(text: str) -> str:
    """A router's text, with escapes for whatever would break a line or steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
