"""However a description is saved or typed, it reads as the clean form does, or is refused."""

import tomllib
from dataclasses import replace

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from pqm.config.generate.description import load_description
from pqm.config.parse import values
from pqm.config.parse.address import Address, address
from pqm.config.parse.lenient_toml import read_document
from pqm.errors import InputError

CLEAN = """\
version = 1
[controller]
retention = "7d"
log = "json"
[nodes]
"Zürich" = { address = "10.0.1.1", ring = "8MiB" }
dc = { address = "[2001:db8::2]:7470" }
[[paths]]
name = "west"  # a comment, with "quotes
src = ["10.1.0.0/16", "2001:db8::/32"]
alpha = 0.007
beta = 0.02
interval = 10
hop_timeout = 0.5
cut = "clock"
nat = true
points = [
    { node = "Zürich", out = "eth1" },  # the source
    { node = "dc", in = "eth0" },
]
"""


def read(tmp_path, content):
    file = tmp_path / "net.toml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return replace(load_description(file), warnings=())


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t\n  ").encode(),
        CLEAN.replace(" = ", "\u00a0=\u00a0").encode(),
    ],
    ids=range(9),
)
def test_any_way_of_saving_reads_the_same(tmp_path, saved):
    assert read(tmp_path, saved) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.007", '"0.7%"'),
        ("0.007", "0.7%"),
        ("0.007", "0.7 %  # of packets"),
        ("0.007", '" 0.007 "'),
        ("0.007", ".007"),
        ("0.007", "7e-3"),
        ("interval = 10", "interval = 10s"),
        ("interval = 10", 'interval = "10 S"'),
        ("interval = 10", "Interval=10000ms"),
        ("hop_timeout", "hop-timeout"),
        ('"clock"', "Clock"),
        ('"json"', '" JSON "'),
        ("nat = true", "nat = True"),
        ("nat = true", 'NAT = "yes"'),
        ("[[paths]]", "[[Paths]]"),
        ("version = 1", 'version = "1"'),
        ("version = 1", ""),
        ('"7d"', "168h"),
        ('"8MiB"', "8M"),
        ('"10.0.1.1"', "10.0.1.1"),
        ('"eth1"', "eth1"),
        ('"Zürich"', "Zürich"),
        ('"west"', "“west”"),
        ('"west"', '"west "'),
        ('node = "Zürich"', 'node = "Zu\u0308rich"'),
        ('["10.1.0.0/16", "2001:db8::/32"]', "[10.1.0.0/16, 2001:DB8::/32]"),
        ('["10.1.0.0/16", "2001:db8::/32"]', '"10.1.0.0/16, 2001:db8::/32"'),
    ],
)
def test_any_way_of_typing_reads_the_same(tmp_path, clean, typed):
    assert clean in CLEAN
    described = read(tmp_path, CLEAN.replace(clean, typed))
    assert described == read(tmp_path, CLEAN)
    assert (described.paths[0].alpha, described.paths[0].interval) == (0.007, 10)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("0.007", "1", "paths[1].alpha: 1 is ambiguous. Write 1% or 0.01"),
        ("0.007", "0.5", "paths[1].alpha: 0.5 is ambiguous. Write 0.5% or 0.005, or 50%"),
        ("0.007", "0,5%", "paths[1].alpha: 0,5% is ambiguous. Write a decimal point (0.5%)"),
        ("0.007", "3%", "paths[1]: alpha (0.03) and beta (0.02) must satisfy"),
        ("0.007", "nan", "paths[1].alpha: cannot read nan"),
        ("0.007", "true", "paths[1].alpha: cannot read True"),
        ("alpha", "alfa", "paths[1]: unknown key 'alfa'. Did you mean 'alpha'?"),
        ("beta", "ALPHA", "paths[1].alpha: is given twice"),
        ("interval = 10", "interval = -1", "paths[1].interval: cannot read -1"),
        ("interval = 10", "interval = 1e-9", "paths[1].interval: must be from 0.1 s to"),
        ("interval = 10", "bins = 4.000", "paths[1].bins: 4.0 is ambiguous"),
        ('"7d"', "30", "controller.retention: 30 is ambiguous. Give a unit"),
        ('"8MiB"', "8", "nodes.Zürich.ring: 8 bytes is not from"),
        ('"clock"', '"clok"', "paths[1].cut: 'clok' is unknown. Did you mean 'clock'?"),
        ("10.1.0.0/16", "10.1.0.5/16", "Write 10.1.0.0/16, or 10.1.0.5 for one host"),
        ('"10.0.1.1"', '"10.0.1.256"', "nodes.Zürich.address: must be a host"),
        ('node = "dc"', 'node = "DC"', "'DC' is not under [nodes]. Did you mean 'dc'?"),
        ('node = "dc"', 'node = "Zürich"', "a path names each point once"),
        ('in = "eth0"', 'out = "eth0"', "captured arriving at 'dc'. Name that interface with 'in'"),
        ('"west"', '"we\\nst"', "paths[1].name: holds a line break"),
        ('"west"', "1.10", "paths[1].name: must be text"),
        ("[[paths]]", "[paths]", "Write [[paths]]"),
        ("[nodes]", "[nodes", "line 5"),
        ("[nodes]", '[broker]\nurl = "mqtt://b:0"\n[nodes]', "broker.url: nothing can connect"),
        ("[nodes]", '[broker]\nlisten = "::"\n[nodes]', "broker.listen: is no address that"),
        ("version = 1", "version = 3", "version 3 is unknown"),
        ("version = 1", 'kind = "agent"', "but this is an agent's config"),
        ("version = 1", "x = " + "[" * 5000, "nest more than 16 deep"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_value_gets_file_key_and_remedy(tmp_path, clean, typed, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, CLEAN.replace(clean, typed))
    assert str(caught.value).startswith(f"{tmp_path / 'net.toml'}: ")
    assert message in str(caught.value)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="line 6 is not UTF-8"):
        read(tmp_path, CLEAN.encode("cp1252"))


@pytest.mark.parametrize(
    "table",
    [
        '[broker]\nurl = "mqtts://me:hunter2@host"',
        '[broker]\nurl = "me:hunter2@host"',
        '[defaults]\nbroker = "http://host/hunter2"',
        '[controller]\ndatabase = "mysql://me:hunter2@host/db"',
        '[controller]\nwebhook = "host/hunter2"',
    ],
)
def test_no_error_repeats_a_password(tmp_path, table):
    with pytest.raises(InputError) as caught:
        read(tmp_path, CLEAN[CLEAN.index("[nodes]") :] + table)
    assert "hunter2" not in str(caught.value)


def test_addresses():
    read_address = address(7)
    assert read_address("Host.Example:80") == Address("host.example", 80)
    assert read_address("2001:DB8::1") == read_address("[2001:db8::1]") == ("2001:db8::1", 7)
    assert str(read_address("[::1]:9")) == "[::1]:9"
    assert values.prefixes("192.0.2.1") == values.prefixes(["192.0.2.1/32"])


_DOCUMENTS = st.dictionaries(
    st.text(max_size=4),
    st.recursive(
        st.text("a \"'\\#=[]{},\n\u00a0") | st.integers() | st.booleans() | st.datetimes(),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("k.=[ "), inner),
        max_leaves=8,
    ),
    max_size=4,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(_DOCUMENTS, st.booleans())
def test_tolerance_never_changes_valid_toml(tmp_path_factory, document, multiline):
    text = tomli_w.dumps(document, multiline_strings=multiline)
    file = tmp_path_factory.getbasetemp() / "any.toml"
    file.write_bytes(text.encode())
    assert read_document(file) == tomllib.loads(text)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("a1 \"'\\#=[]{},.:%\n\0", max_size=5)
)
def test_any_typo_is_read_or_explained(tmp_path_factory, start, length, typed):
    folder = tmp_path_factory.getbasetemp()
    try:
        assert read(folder, CLEAN[:start] + typed + CLEAN[start + length :]).paths
    except InputError as error:
        assert str(error).startswith(str(folder / "net.toml"))
