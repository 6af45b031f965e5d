"""The running kernel's description of its own types: where a field lies, and what an enum holds.

The format is in the kernel's Documentation/bpf/btf.rst. Types follow each other with no index, so
one pass notes where each starts, and the few that are asked for are decoded then.
"""

import struct
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pqm.errors import PqmError

VMLINUX = Path("/sys/kernel/btf/vmlinux")

_MAGIC = 0xEB9F
_HEADER = struct.Struct("HBB5I")
_POINTER, _STRUCT, _UNION, _ENUM, _TYPEDEF = 2, 4, 5, 6, 8
_ALIASES = (_TYPEDEF, 9, 10, 11, 18)  # and volatile, const, restrict, type tag
# By kind, the 32-bit words that follow a type's first three: once, and for each of its members.
_ONCE = (0, 1, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 0)
_EACH = (0, 0, 0, 0, 3, 3, 2, 0, 0, 0, 0, 0, 0, 2, 0, 3, 0, 0, 0, 3)


class Unavailable(PqmError):
    """This kernel will not count its drops for this process. The text says why."""


class Member(NamedTuple):
    offset: int
    size: int


class Btf:
    def __init__(self, data: bytes) -> None:
        try:
            magic, _, _, start, types_at, types, names_at, names = _HEADER.unpack_from(data)
            if magic != _MAGIC:
                raise ValueError
            self._words = memoryview(data)[start + types_at :][:types].cast("I")
            self._names = data[start + names_at :][:names]
            self._starts, self._named = self._index()
        except (struct.error, ValueError, TypeError, IndexError):
            raise Unavailable("the kernel's BTF has a form that pqm does not know") from None

    @classmethod
    def of_this_kernel(cls) -> "Btf":
        try:
            return cls(VMLINUX.read_bytes())
        except OSError as error:
            raise Unavailable(f"the kernel has no BTF ({VMLINUX}: {error.strerror})") from None

    def typedef(self, name: str) -> int:
        return self._find(_TYPEDEF, name)

    def enum(self, name: str) -> dict[str, int]:
        return {self._name(at): value for at, value in self._members(self._find(_ENUM, name), 2)}

    def has(self, path: str) -> bool:
        try:
            return bool(self.member(path))
        except Unavailable:
            return False

    def member(self, path: str) -> Member:
        """Of a path such as `net.ns.inum`, which starts with the name of a struct."""
        outer, *names = path.split(".")
        offset, kind = 0, self._find(_STRUCT, outer)
        for name in names:
            if (found := self._search(kind, name)) is None:
                raise Unavailable(f"the kernel has no field {path}")
            offset, kind = offset + found[0], found[1]
        is_pointer = self._kind(kind) == _POINTER
        return Member(offset, 8 if is_pointer else self._words[self._starts[kind] + 2])

    def _index(self) -> tuple["array[int]", dict[tuple[int, int], int]]:
        words, starts, named, at = self._words, array("I", [0]), {}, 0
        end = len(words)
        while at < end:
            info = words[at + 1]
            kind = info >> 24 & 31
            if kind in (_STRUCT, _ENUM, _TYPEDEF):
                named[kind, words[at]] = len(starts)
            starts.append(at)
            at += 3 + _ONCE[kind] + _EACH[kind] * (info & 0xFFFF)
        return starts, named

    def _find(self, kind: int, name: str) -> int:
        at = -1
        while (at := self._names.find(name.encode() + b"\0", at + 1)) >= 0:
            if (kind, at) in self._named:
                return self._named[kind, at]
        raise Unavailable(f"the kernel has no type {name}")

    def _search(self, outer: int, name: str) -> tuple[int, int] | None:
        """A member's offset and type. It looks inside unions and structs that have no name."""
        for name_at, kind, place in self._members(outer, 3):
            offset = (place & 0xFFFFFF) // 8
            while self._kind(kind) in _ALIASES:
                kind = self._words[self._starts[kind] + 2]
            if self._name(name_at) == name:
                return offset, kind
            is_nested = not name_at and self._kind(kind) in (_STRUCT, _UNION)
            if is_nested and (found := self._search(kind, name)):
                return offset + found[0], found[1]
        return None

    def _members(self, number: int, words: int) -> Iterator[list[int]]:
        start = self._starts[number]
        for each in range(self._words[start + 1] & 0xFFFF):
            yield self._words[start + 3 + each * words :][:words].tolist()

    def _kind(self, number: int) -> int:
        return self._words[self._starts[number] + 1] >> 24 & 31

    def _name(self, at: int) -> str:
        return self._names[at : self._names.index(0, at)].decode()
