from ipaddress import ip_network

import pytest

from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from pqm.errors import InputError

NETWORK = """
[nodes]
a = { edges = "lan" }
b = { edges = "lan" }
[[links]]
ends = ["a:x", "b:x"]
[names]
"""


def described(folder, lines):
    (folder / "d.toml").write_text(NETWORK + lines, "utf-8")
    return load_description(folder / "d.toml")


@pytest.mark.parametrize("quote", ['"', "'", ""])
def test_only_the_controller_gets_the_names(tmp_path, quote):
    given = {"10.1.0.0/24": "Büro", "10.1.0.7": "printer", "2001:DB8::/32": "lab", "::1": "me"}
    lines = "".join(f'{quote}{key}{quote} = "{name}"\n' for key, name in given.items())
    write_folder(described(tmp_path, lines), out := tmp_path / "out")
    names = load_controller(out / "controller" / "controller.toml").names
    assert names == {ip_network(key): name for key, name in given.items()}
    assert "names" not in (out / "a" / "agent.toml").read_text()


@pytest.mark.parametrize(
    ("lines", "why"),
    [
        ('office = "10.1.0.0/24"', "'office' is not an address or a prefix. Write each line like"),
        ('"printer.example" = "x"', "'printer.example' is not a prefix"),
        ('"10.1.0.256" = "x"', "'10.1.0.256' is not a prefix"),
        ('"fe80::1%eth0" = "x"', "is not an address or a prefix"),
        ('"10.1.0.7/24" = "x"', "Write 10.1.0.0/24, or 10.1.0.7 for one host"),
        ('"10.1.0.7" = "x"\n"10.1.0.7/32" = "y"', "10.1.0.7/32 is given twice"),
        ('"10.1.0.7" = ""', "10.1.0.7: is empty"),
        ('"10.1.0.7" = ["x"]', "10.1.0.7: must be text"),
        ('"10.1.0.7" = "x\\ny"', "10.1.0.7: holds a line break"),
    ],
)
def test_a_bad_line_is_named(tmp_path, lines, why):
    with pytest.raises(InputError, match=r"d\.toml: names: ") as error:
        described(tmp_path, lines)
    assert why in str(error.value)
