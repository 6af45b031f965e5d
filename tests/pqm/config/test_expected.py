"""`expected_drops`, from the description to the controller."""

import pytest

from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from pqm.errors import InputError

DESCRIPTION = """
[nodes]
a = { address = "192.0.2.1" }
b = { address = "192.0.2.2", expected_drops = GIVEN }
[[paths]]
name = "p"
points = [{ node = "a", out = "x" }, { node = "b", in = "x" }]
"""


def generated(folder, given):
    (folder / "d.toml").write_text(DESCRIPTION.replace("GIVEN", given))
    write_folder(load_description(folder / "d.toml"), folder / "out")
    return folder / "out" / "controller" / "controller.toml"


def test_only_the_controller_is_told(tmp_path):
    (spec,) = load_controller(generated(tmp_path, '["Filter", "no_route"]')).paths
    assert spec.expected_drops == {("b", "filter"), ("b", "no-route")}
    assert "expected" not in (tmp_path / "out" / "b" / "agent.toml").read_text()


def test_an_unknown_cause_or_node_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nodes\.b\.expected_drops: .*Did you mean 'queue'"):
        generated(tmp_path, '"qeue"')
    file = generated(tmp_path, '"queue"')
    file.write_text(file.read_text().replace("\nb = [", "\nbb = ["))
    with pytest.raises(InputError, match="expected_drops: there is no node 'bb'"):
        load_controller(file)
