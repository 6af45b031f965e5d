import re
from pathlib import Path

import pytest

from pqm.cli.main import main
from pqm.config.agent import AGENT_SETTINGS, POINT_SETTINGS
from pqm.config.controller import CONTROLLER_SETTINGS
from pqm.config.generate.paths import PATH_KEYS
from tests.support.services import make_certificates

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize("page", ["reference/network.md", "deploy-by-hand.md"])
def test_the_documented_description_works_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_certificates(tmp_path)
    text = re.search(r"```toml\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]
    Path("network.toml").write_text(text)
    assert main(["init", "network.toml", "--out", "network"]) == 0
    assert main(["check", "network"]) == 0
    assert capsys.readouterr().err == ""


def test_every_key_is_documented():
    page = (DOCS / "reference/configuration.md").read_text("utf-8")
    keys = (*PATH_KEYS, *POINT_SETTINGS, *AGENT_SETTINGS, *CONTROLLER_SETTINGS)
    assert [key for key in keys if f"`{key}`" not in page] == []
