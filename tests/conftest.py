import contextlib
import os

import pytest

# These wait for a minute or more. At the end of a run, they would keep one worker busy alone.
LONGEST = ("test_play.py", "test_upgrade.py", "test_manual.py")
COMPUTING = ("tests/pqm/", "tests/controller/history/")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(autouse=True)
def real_time_comes_first(request):
    """Routers that run by the clock must not wait for a core behind tests that only compute."""
    usual = os.getpriority(os.PRIO_PROCESS, 0)
    if not request.node.nodeid.startswith(COMPUTING):
        with contextlib.suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, usual - 5)
    yield
    os.setpriority(os.PRIO_PROCESS, 0, usual)
