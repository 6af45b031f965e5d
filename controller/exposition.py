"""Prometheus's text format, for metrics with a series for each link of each path.

The client library takes several microseconds for a sample, and a thousand paths have over 50,000.
Most of that goes to their labels, which are the same at every scrape and are remembered here.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

_REMEMBERED = 1 << 17  # sets of labels: enough for 3,000 paths
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


class Family:
    """One metric and its series. With a `value`, it has just that one."""

    def __init__(
        self,
        kind: Literal["gauge", "counter"],
        name: str,
        meaning: str,
        labels: Sequence[str] = (),
        value: float | None = None,
    ) -> None:
        self._name = f"{name}_total" if kind == "counter" else name
        self._labels = tuple(labels)
        self._lines = [f"# HELP {self._name} {meaning}\n# TYPE {self._name} {kind}\n"]
        if value is not None:
            self.add_metric((), value)

    def add_metric(self, labels: Sequence[str], value: float) -> None:
        self._lines.append(f"{self._name}{_braces(self._labels, *labels)} {float(value)!r}\n")

    def text(self) -> str:
        return "".join(self._lines)


@lru_cache(maxsize=_REMEMBERED)
def _braces(names: tuple[str, ...], *values: str) -> str:
    pairs = sorted(zip(names, values, strict=True))
    listed = ",".join(f'{name}="{value.translate(_ESCAPES)}"' for name, value in pairs)
    return listed and f"{{{listed}}}"
