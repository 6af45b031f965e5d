"""`expected_drops`, from the description to the controller."""

import pytest

from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from pqm.errors import InputError
from pqm.protocol.drops import Cause, Policy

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


def test_narrow_entries_reach_a_path_and_a_network_and_name_rules_the_agent(tmp_path):
    odd = Policy(Cause.FILTER, rule=' a "b" \\ \x1b[2J\n\u202e\x7f é')
    given = f"""["queue", {{ cause = "mtu" }}, {{ Cause = "filter", in = "wan*", new = true }},
        {{ cause = "filter", table = "fw", chain = "forward" }}, {odd}], name_rules = true }}
        [[links]]
        ends = ["a:x", "b:x"] #"""
    config = load_controller(generated(tmp_path, given))
    entries = {
        Cause.QUEUE,
        Cause.MTU,
        Policy(Cause.FILTER, arrived="wan*", new=True),
        Policy(Cause.FILTER, table="fw", chain="forward"),
        odd,
    }
    assert config.paths[0].expected_drops == {("b", each) for each in entries}
    assert [set(n.expected_drops) for n in config.network.topology.nodes] == [set(), entries]
    assert [load_agent(tmp_path / "out" / n / "agent.toml").name_rules for n in "ab"] == [0, 1]
    assert str(odd).isprintable()


@pytest.mark.parametrize(
    ("entry", "error"),
    [
        ('{ cause = "filter", rule = "x" }', "Set name_rules = true on this node"),
        ('{ cause = "filter", chain = "x" }', "Set name_rules = true on this node"),
        ('{ cause = "queue", rule = "x" }', 'go only with cause = "filter"'),
        ('{ in = "wan" }', "needs a cause"),
        ('{ cause = "filter", rul = "x" }', "Did you mean 'rule'"),
        ('{ cause = "filter", new = false }', "new: can only be true"),
        ('{ cause = "filter", in = "" }', "in: is empty"),
        ('{ cause = "filter", in = ["a", "b"] }', "in: must be text"),
        ('{ cause = "filter", table = "inet fw" }', "table: .*Write 'fw'"),
    ],
)
def test_a_bad_entry_is_explained(tmp_path, entry, error):
    with pytest.raises(InputError, match=rf"nodes\.b\.expected_drops: .*{error}"):
        generated(tmp_path, f"[{entry}]")
