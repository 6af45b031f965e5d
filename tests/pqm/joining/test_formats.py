"""Samples of the messages about joining. Every later release must read them."""

from pathlib import Path

from pqm.joining import messages
from pqm.joining.messages import Answer, Files, Interface, Push, Reply, Request, State, Welcome
from pqm.network.topology import End

SAMPLES = Path(__file__).parents[2] / "formats" / "joining-v1" / "messages"
SECRET = bytes(range(32))
PUSH = Push(2, Files("version = 2\n", "{}"))


def opened(kind, name):
    return messages.unseal(SECRET, kind, (SAMPLES / name).read_bytes())


def test_a_request_and_its_answer():
    answer = opened(Answer, "answer")
    assert opened(Request, "request").public_key == answer.asked == b"node"
    assert (answer.refusal, answer.public_key) == ("", b"controller")
    assert messages.unseal(SECRET, Welcome, answer.welcome) == Welcome(PUSH, "PEM")


def test_a_state_and_its_reply():
    state = opened(State, "state")
    assert (state.run, state.serial, state.version, state.digest) == (7, 3, 2, PUSH.files.digest)
    assert (state.release, state.host, state.error) == ("1.0", "west", "no such interface")
    assert state.survey.nat and state.survey.interfaces == (
        Interface(
            "br0",
            heard=(End("b", "eth0"),),
            addresses=("10.0.0.1/24",),
            gateways=("10.0.0.2",),
            lies_on=("eth1",),
            bridge="br1",
            tunnel=True,
            to_broker=True,
        ),
    )
    assert opened(Reply, "reply") == Reply(run=7, challenge=state.challenge, push=PUSH)
