import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, sys
from router_agent.system.resources import raise_priority
os.setpriority(os.PRIO_PROCESS, 0, int(sys.argv[1]))
os.setuid(int(sys.argv[2]))
raise_priority()
print(os.getpriority(os.PRIO_PROCESS, 0))
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may raise a priority")
@pytest.mark.parametrize(("given", "uid", "taken"), [(0, 0, -10), (5, 0, 5), (0, 65534, 0)])
def test_an_agent_raises_its_priority_unless_one_was_chosen_or_it_may_not(given, uid, taken):
    command = [sys.executable, "-c", SCRIPT, str(given), str(uid)]
    assert int(subprocess.check_output(command)) == taken
