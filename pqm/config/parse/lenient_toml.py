"""Reads TOML as editors save it and as people type it. Every config enters through here."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from pqm.errors import InputError

MAX_BYTES = 64 << 20
MAX_DEPTH = 16

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOKEN = re.compile(
    r'''(?P<quoted>"""(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')'''
    r"|(?P<comment>#[^\n]*)|(?P<space>[^\S\n]+)|(?P<word>(?:[\w-]|[^\s\0-\x7f])+)|.",
    re.DOTALL,
)
# Outside brackets a comma does not end a value, so that `0,5` reaches the check for it.
_BARE_LINE = re.compile(r"[^\n]*?(?=[^\S\n]#|\n|\Z)")
_BARE_ITEM = re.compile(r"[^\n,\]}#]*")
# A prefix or an IPv6 address as a key without quotes, which TOML itself does not allow.
_BARE_PREFIX = re.compile(r"(?<![^\s{,])[0-9a-fA-F.]*[:/][0-9a-fA-F.:/]*(?=[^\S\n]*=)")


def read_text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{file}: larger than {MAX_BYTES >> 20} MiB, the limit for a config")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}: line {line} is not UTF-8. Save the file as UTF-8") from None
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_as_toml(file: Path) -> str:
    return _quote_bare_values(file, read_text(file))


def read_document(file: Path) -> dict[str, Any]:
    text = read_as_toml(file)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file}: not valid TOML: {error}") from None
    except ValueError:
        raise InputError(f"{file}: holds a number of thousands of digits") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"


def _quote_bare_values(file: Path, text: str) -> str:
    """Make `interval = 10s` into TOML. Valid TOML keeps its meaning, and lines their numbers."""
    pieces: list[str] = []
    brackets: list[str] = []
    position, value_next = 0, False
    while match := _TOKEN.match(text, position):
        piece, position = match[0], match.end()
        if match["space"]:
            piece = " " * len(piece)  # also the no-break spaces that web pages leave
        elif match["comment"]:
            pass
        elif piece == "\n":
            value_next = value_next and bool(brackets)
        elif piece == "=":
            value_next = True
        elif piece in ("[", "{") and value_next:
            brackets.append(piece)
            value_next = piece == "["
            if len(brackets) > MAX_DEPTH:
                raise InputError(f"{file}: brackets nest more than {MAX_DEPTH} deep")
        elif piece in ("]", "}"):
            del brackets[-1:]
            value_next = False
        elif piece == ",":
            value_next = brackets[-1:] == ["["]
        elif value_next:
            value_next = False
            if piece[0] not in "\"'":
                bare = (_BARE_ITEM if brackets else _BARE_LINE).match(text, match.start())
                assert bare
                piece, position = _as_toml(bare[0].strip()), bare.end()
        elif key := _BARE_PREFIX.match(text, match.start()):
            piece, position = f'"{key[0]}"', key.end()
        elif match["word"] and not piece.isascii():
            piece = f'"{piece}"'  # a key such as zürich
        pieces.append(piece)
    return "".join(pieces)


def _as_toml(bare: str) -> str:
    if len(bare) > 1 and bare[0] in "“„‘" and bare[-1] in "”“’":
        return json.dumps(bare[1:-1], ensure_ascii=False)
    bare = bare.partition("#")[0] if re.match(r"[\w.%+-]+#", bare) else bare
    try:
        tomllib.loads(f"value = {bare}")
    except ValueError:
        return json.dumps(bare, ensure_ascii=False)
    return bare
