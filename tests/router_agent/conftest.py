import contextlib

import pytest

from router_agent.system.state_dir import StateDir
from tests.support.routers import lab  # noqa: F401


@pytest.fixture
def folder(tmp_path):
    with contextlib.closing(StateDir(tmp_path / "state")) as opened:
        yield opened
