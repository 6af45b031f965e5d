"""The operator's names for addresses, put beside them wherever the controller shows any.

The history holds addresses alone, so a new name also shows in old incidents.
"""

import re
from ipaddress import ip_network
from typing import Any

from pqm.config.names import NamedPrefixes

_IPV4 = r"\d{1,3}(?:\.\d{1,3}){3}"
_IPV6 = rf"(?:[0-9a-f]{{0,4}}:){{2,8}}(?:{_IPV4}|[0-9a-f]{{1,4}}|(?<=::))"
# An address, a prefix, or an address with its port, that is no part of a longer word.
_ADDRESS = re.compile(
    rf"(?<![\w.:/-])(?:\[({_IPV6})\]:\d+|({_IPV4}):\d+|((?:{_IPV4}|{_IPV6})(?:/\d+)?))"
    r"(?![\w/-]|[.:]\w)",
    re.ASCII | re.IGNORECASE,
)
_SENTENCES = ("summary", "reason", "flows_summary", "text")  # the fields of JSON that hold one


class Names:
    def __init__(self, names: NamedPrefixes) -> None:
        self._names = {
            (prefix.version, prefix.prefixlen, int(prefix.network_address)): name
            for prefix, name in names.items()
        }
        self._lengths = sorted({prefix.prefixlen for prefix in names}, reverse=True)

    def of(self, address: str) -> str | None:
        """The name of the longest prefix that holds the address, or all of another prefix."""
        try:
            asked = ip_network(address, strict=False)
        except ValueError:
            return None
        first = int(asked.network_address)
        for length in self._lengths:
            if length <= asked.prefixlen:
                spare = asked.max_prefixlen - length
                if name := self._names.get((asked.version, length, first >> spare << spare)):
                    return name
        return None

    def in_text(self, text: str) -> str:
        """Such as "TCP to 10.1.0.7:631 (printer)". Not for commands, which must stay as typed."""

        def named(found: re.Match[str]) -> str:
            name = self.of(_address(found))
            return f"{found[0]} ({name})" if name else found[0]

        return _ADDRESS.sub(named, text) if self._names else text

    def in_json(self, document: Any) -> Any:
        """A copy in which no value is changed. A flow gains `src_name` and `dst_name`, and an
        object with sentences gains `names`, by address. Each is left out where there is no name.
        """
        if not self._names:
            return document
        if isinstance(document, list | tuple):
            return [self.in_json(item) for item in document]
        if not isinstance(document, dict):
            return document
        added: dict[str, Any] = {
            f"{end}_name": self.of(document[end]) for end in ("src", "dst") if end in document
        }
        sentences = " ".join(document.get(key) or "" for key in _SENTENCES)
        addresses = map(_address, _ADDRESS.finditer(sentences))
        added["names"] = {each: name for each in addresses if (name := self.of(each))}
        kept = {key: self.in_json(value) for key, value in document.items()}
        return kept | {key: value for key, value in added.items() if value}


NO_NAMES = Names({})


def _address(found: re.Match[str]) -> str:
    return found[1] or found[2] or found[3]
