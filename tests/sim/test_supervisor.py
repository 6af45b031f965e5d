import pytest

from sim.supervisor import SimulationError, Supervisor


def test_a_program_that_stops_is_an_error_with_its_last_words():
    with (
        pytest.raises(SimulationError, match=r"the agent stopped \(3\):\n  no keys"),
        Supervisor() as supervisor,
    ):
        supervisor.spawn("agent", ["sh", "-c", "echo no keys >&2; exit 3"])
        sleeper = supervisor.spawn("sleeper", ["sleep", "100"])
        supervisor.wait("nothing", lambda: False)
    assert sleeper.poll() is not None
    assert not supervisor.folder.exists()


def test_a_thread_that_fails_is_an_error():
    with (
        pytest.raises(SimulationError, match="the wire stopped: division"),
        Supervisor() as supervisor,
    ):
        supervisor.thread("wire", lambda: 1 / 0)
        supervisor.wait("nothing", lambda: False)
