"""Readers for single values. Each takes what TOML gave, and raises InputError with a remedy."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from pqm.config.parse.table import fixed_word, suggestion
from pqm.errors import InputError

MAX_NAME = 200

T = TypeVar("T")
Network = IPv4Network | IPv6Network

_NUMBER = re.compile(r"\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z%]*)", re.ASCII)
_SECONDS = {
    "ms": Decimal("0.001"),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), Decimal(60)),
    **dict.fromkeys(("h", "hour", "hours"), Decimal(3600)),
    **dict.fromkeys(("d", "day", "days"), Decimal(86400)),
}
_BYTES = {
    "": Decimal(1),
    "b": Decimal(1),
    **{f"{letter}b": Decimal(1000**power) for power, letter in enumerate("kmg", 1)},
    **{f"{letter}ib": Decimal(1024**power) for power, letter in enumerate("kmg", 1)},
    **{letter: Decimal(1024**power) for power, letter in enumerate("kmg", 1)},
}


def text(value: object) -> str:
    """Never echoes the value, which may be a URL with a password."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError("must be text. Put it in double quotes")
    if not (stripped := str(value).strip()):
        raise InputError("is empty. Give a value, or leave the key out")
    if any(unicodedata.category(letter) in ("Cc", "Zl", "Zp") for letter in stripped):
        raise InputError("holds a line break or another control character")
    return stripped


def name(value: object) -> str:
    """Composed, so that a name typed on macOS equals the same name typed elsewhere."""
    composed = unicodedata.normalize("NFC", text(value))
    if len(composed) > MAX_NAME:
        raise InputError(f"a name has at most {MAX_NAME} characters")
    return composed


def file(value: object) -> Path:
    return Path(text(value))


def http_url(value: object) -> str:
    written = text(value)
    try:
        parts = urlsplit(written)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError("must be like https://host/hook")
    return written


def flag(value: object) -> bool:
    word = fixed_word(str(value))
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{value!r} is neither true nor false")
    return word in ("true", "yes", "on", "1")


def one_of(*words: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if (word := fixed_word(str(value))) not in words:
            raise InputError(f"{value!r} is unknown. {suggestion(word, words)}")
        return word

    return read


def list_of(read: Callable[[object], T]) -> Callable[[object], tuple[T, ...]]:
    return lambda value: tuple(map(read, value if isinstance(value, list) else [value]))


def share(value: object) -> float:
    """`1%` or `0.01`."""
    number, unit = _number(value, {"": Decimal(1), "%": Decimal("0.01")}, "1% or 0.01")
    # Nobody tolerates half their packets lost: `0.5` is far more often meant as 0.5%.
    if not unit and number >= Decimal("0.5"):
        other = f", or {number * 100:.0f}% if you mean that" if number < 1 else ""
        raise InputError(f"{value} is ambiguous. Write {number}% or {number / 100}{other}")
    return float(number)


def seconds(value: object) -> float:
    """`10s`, `250ms`, `5min` or `10`."""
    return float(_number(value, _SECONDS, "10s, 250ms or 5min")[0])


def seconds_within(lowest: float, highest: float) -> Callable[[object], float]:
    def read(value: object) -> float:
        if not lowest <= (number := seconds(value)) <= highest:
            raise InputError(f"must be from {lowest:g} s to {highest:,g} s, not {number:g} s")
        return number

    return read


def long_time(value: object) -> float:
    """A time that people think of in days, so that a bare number would be misread as seconds."""
    number, unit = _number(value, _SECONDS, "30d or 12h")
    if not unit or unit == "m":
        raise InputError(f"{value} is ambiguous. Give a unit: d, h, min or s, such as 30d")
    if not number:
        raise InputError("must be above 0")
    return float(number)


def size(lowest: int, highest: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        number, _ = _number(value, _BYTES, "64MiB")
        if not lowest <= number <= highest:
            raise InputError(
                f"{number:,f} bytes is not from {lowest >> 10:,} KiB to {highest >> 20:,} MiB. "
                "Give a unit, such as 64MiB"
            )
        return int(number)

    return read


def whole(lowest: int, highest: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        if "." in str(value):  # 4.000 is four thousand in much of the world
            raise InputError(f"{value} is ambiguous. Write a whole number without separators")
        number, _ = _number(value, {"": Decimal(1)}, str(lowest or highest))
        if number != int(number) or not lowest <= number <= highest:
            raise InputError(f"{value} is not a whole number from {lowest:,} to {highest:,}")
        return int(number)

    return read


def prefixes(value: object) -> tuple[Network, ...]:
    items = list_of(text)(value)
    return tuple(prefix(word) for item in items for word in re.split(r"[,\s]+", item) if word)


def prefix(word: str) -> Network:
    try:
        network = ip_network(word, strict=False)
    except ValueError:
        raise InputError(f"{word!r} is not a prefix such as 10.1.0.0/16 or 2001:db8::/32") from None
    try:
        return ip_network(word)
    except ValueError:
        host = word.partition("/")[0]
        raise InputError(f"{word} is ambiguous. Write {network}, or {host} for one host") from None


def _number(value: object, units: Mapping[str, Decimal], example: str) -> tuple[Decimal, str]:
    """The value in base units, and the unit as written. Decimal keeps 0.7% equal to 0.007."""
    written = unicodedata.normalize("NFKC", str(value)).strip().casefold()
    if re.search(r"\d,\d", written):
        raise InputError(
            f"{value} is ambiguous. Write a decimal point ({written.replace(',', '.')}), "
            "and no separator between thousands"
        )
    match = _NUMBER.fullmatch(written)
    if not match or match[2] not in units or len(written) > 40:
        raise InputError(f"cannot read {value!r}. Write it like {example}")
    return Decimal(match[1]) * units[match[2]], match[2]
