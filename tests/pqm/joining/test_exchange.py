"""Tokens, and both talks with a broker that reads, alters, withholds and replays."""

import pytest
from msgspec.structs import replace

from pqm.errors import InputError, Refused
from pqm.joining.exchange import Applicant, Invitation, admit
from pqm.joining.following import HEARD_SECONDS, Followed, Following
from pqm.joining.messages import (
    Answer,
    Files,
    Interface,
    Push,
    Reply,
    Request,
    Survey,
    Welcome,
    seal,
    unseal,
)
from pqm.joining.token import Token, broker_password

TOKEN = Token("192.0.2.10:7471", "zürich", bytes(20), b"s" * 20)
INVITATION = Invitation(TOKEN.secret, expires=100)
OLD, NEW, NEWEST = (Files(word, "the keys") for word in ("old", "new", "newest"))
WELCOME = Welcome(Push(1, OLD), None)
SECRET = b"k" * 32


def altered(data):
    yield from (data[:at] for at in range(len(data)))
    yield from (data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data)))


def test_a_token_is_one_word_that_survives_wrapping_and_shows_any_slip():
    word = TOKEN.encode()
    assert word.isascii() and len(word.split()) == 1
    assert Token.decode(f" {word[:30]}\n{word[30:]}\n") == TOKEN
    slips = [word[:at] + "AB"[word[at] == "A"] + word[at + 1 :] for at in range(len(word) - 1)]
    for text in (*slips, *(word[:at] for at in range(len(word))), "pqm1-é"):
        with pytest.raises(InputError, match="token") as refusal:
            Token.decode(text)
        assert word[10:20] not in str(refusal.value)


def test_both_ends_get_one_secret_and_a_lost_answer_can_be_asked_for_again():
    applicant = Applicant(TOKEN)
    admission, _ = admit(INVITATION, None, WELCOME, applicant.request, 0)
    again, answer = admit(INVITATION, admission, WELCOME, applicant.request, 1)
    assert again == admission
    assert applicant.finish(answer) == (admission.secret, WELCOME)
    assert b"the keys" not in answer


@pytest.mark.parametrize(("used", "now", "word"), [(True, 1, "been used"), (False, 101, "expired")])
def test_a_token_works_once_and_expires(used, now, word):
    before = admit(INVITATION, None, WELCOME, Applicant(TOKEN).request, 0)[0] if used else None
    admission, answer = admit(INVITATION, before, WELCOME, (late := Applicant(TOKEN)).request, now)
    assert admission is None
    with pytest.raises(InputError, match=word):
        late.finish(answer)


def test_a_used_token_and_a_recording_open_no_config():
    admission, answer = admit(INVITATION, None, WELCOME, Applicant(TOKEN).request, 0)
    recorded, thief = unseal(TOKEN.secret, Answer, answer), Applicant(TOKEN)
    his = unseal(TOKEN.secret, Request, thief.request).public_key
    with pytest.raises(Refused, match="forged"):
        thief.finish(seal(TOKEN.secret, replace(recorded, asked=his)))
    with pytest.raises(Refused, match="forged"):
        unseal(TOKEN.secret, Welcome, recorded.welcome)
    assert admission.secret not in answer


def test_the_broker_can_neither_join_nor_answer():
    applicant, password = Applicant(TOKEN), broker_password(TOKEN.secret).encode()
    _, answer = admit(INVITATION, None, WELCOME, applicant.request, 0)
    _, anothers = admit(INVITATION, None, WELCOME, Applicant(TOKEN).request, 0)
    own = Applicant(replace(TOKEN, secret=password)).request
    weak = seal(TOKEN.secret, Request(bytes(32)))
    for data in (*altered(applicant.request), own, weak, answer, bytes(5000)):
        with pytest.raises(Refused):
            admit(INVITATION, None, WELCOME, data, 0)
    for data in (*altered(answer), applicant.request, anothers):
        with pytest.raises(Refused):
            applicant.finish(data)


class Node:
    def __init__(self, host="a"):
        self.end, self.held = Following("1.0", host), Push(1, OLD)

    def state(self, survey=None):
        return self.end.state(SECRET, self.held, survey or Survey())

    def take(self, reply):
        self.held = self.end.take(SECRET, self.held, reply) or self.held

    def talk(self, controller, files, now, rounds=2):
        for _ in range(rounds):
            self.take(controller.take(self.state(), files, now))


def test_a_node_follows_each_change_and_takes_no_old_or_altered_config():
    node, controller = Node(), Followed(SECRET)
    node.talk(controller, OLD, 0)
    [first] = controller.pushes(NEW, 1)
    for data in altered(first):
        with pytest.raises(Refused):
            node.take(data)
    node.take(first)
    node.talk(controller, NEWEST, 2)
    with pytest.raises(Refused, match="replayed"):
        node.take(first)
    assert node.held == Push(3, NEWEST)
    assert controller.pushes(NEWEST, 3) == []


def test_a_node_that_lost_its_state_takes_nothing_from_before_its_start():
    node, controller = Node(), Followed(SECRET)
    node.talk(controller, OLD, 0)
    with pytest.raises(Refused, match="stale"):
        Node().take(controller.pushes(NEW, 1)[0])


def test_a_replayed_withheld_or_reflected_state_does_not_count():
    node, controller = Node(), Followed(SECRET)
    node.talk(controller, OLD, 0)
    reply = controller.take(recorded := node.state(), OLD, 1)
    for data in (recorded, reply):
        with pytest.raises(Refused):
            controller.take(data, OLD, 2)
    for end, now in (Followed(SECRET), 2), (controller, 5 + HEARD_SECONDS):
        assert unseal(SECRET, Reply, end.take(node.state(), NEW, now)).push is None
        assert end.states(now) == []


def test_two_machines_with_one_identity_are_told_from_a_restart():
    first, second, controller = Node("one"), Node("two"), Followed(SECRET)
    first.talk(controller, OLD, 0)
    second.talk(controller, OLD, 1)
    assert [state.host for state in controller.states(2)] == ["two"]
    first.talk(controller, OLD, 10)
    assert [state.host for state in controller.states(11)] == ["one", "two"]


def test_a_node_is_new_for_one_round_of_hellos():
    node, controller = Node(), Followed(SECRET)
    for now, new in (0, True), (5, True), (10, True), (15, False):
        node.talk(controller, OLD, now)
        assert controller.is_new(now) == new


@pytest.mark.parametrize("name", ["eth*", "a\x1b[2J", "a:b", "", "x" * 16, "eth0\n"])
def test_a_state_with_a_name_that_is_no_plain_interface_is_refused(name):
    with pytest.raises(Refused, match="malformed"):
        Followed(SECRET).take(Node().state(Survey((Interface(name),))), OLD, 0)
