import re
import subprocess
import sys
from pathlib import Path

from tests.support import needs

UNIT = Path(__file__).parents[2] / "deploy" / "pqm-agent.service"


def analyze(tmp_path, *arguments):
    program = Path(sys.executable).with_name("pqm-agent")
    unit = tmp_path / UNIT.name
    unit.write_text(re.sub(r"(?m)^ExecStart=\S+", f"ExecStart={program}", UNIT.read_text()))
    command = [needs.program("systemd-analyze", "systemd"), *arguments, unit]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_systemd_accepts_the_unit_without_a_remark(tmp_path):
    done = analyze(tmp_path, "verify")
    assert done.returncode == 0 and UNIT.name not in done.stderr, done.stderr


def test_systemd_rates_its_exposure_at_about_two_of_ten(tmp_path):
    done = analyze(tmp_path, "security", "--offline=true", "--threshold=21")
    assert done.returncode == 0, done.stdout
