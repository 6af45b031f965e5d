"""Each kind of destination, against a mock of its service."""

import asyncio
import json
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from uuid import UUID

import pytest
from apprise.plugins.jira import JIRA_API_LOOKUP
from apprise.plugins.signl4 import NotifySIGNL4
from apprise.plugins.slack import NotifySlack
from apprise.plugins.splunk import NotifySplunk

from controller.cli import main
from controller.notices import destination, webhook
from controller.notices.notice import Failure
from pqm.errors import InputError
from tests.controller.notices.sending import destination_at, send
from tests.support.controllers import Site
from tests.support.receivers import (
    SECRET,
    Alertmanager,
    Jira,
    MailServer,
    Opsgenie,
    PagerDuty,
    Receiver,
    Slack,
    Splunk,
)
from tests.support.services import make_certificates


@pytest.fixture
def start(monkeypatch):
    def start(kind, *statuses):
        service = stack.enter_context(kind(*statuses))
        if kind is Slack:
            monkeypatch.setattr(NotifySlack, "webhook_url", f"http://{service.address}/services")
        if kind is Splunk:
            url = f"http://{service.address}/{{apikey}}/{{routing_key}}"
            monkeypatch.setattr(NotifySplunk, "notify_url", url)
        if kind is Jira:
            monkeypatch.setitem(JIRA_API_LOOKUP, "us", f"http://{service.address}{Jira.alerts}")
        return service

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize("kind", [PagerDuty, Opsgenie, Alertmanager, Jira, Splunk])
def test_a_closing_resolves_its_own_alert_though_the_incident_moved(kind, start):
    service = start(kind)
    assert send(service.url, number=13, link=("é" * 200, "ü" * 200)) is None
    assert (send(service.url), send(service.url)) == (None, None)
    assert len(service.open) == 2
    assert send(service.url, "closed", 13) is None
    (alert,) = map(str, service.open.values())
    assert "The firewall on core dropped 96 of 1,000 packets (9.6%) on core → dc" in alert
    assert "filter on core (96 packets" in alert
    assert "On core, run: nft" in alert


@pytest.mark.parametrize(
    ("kind", "url"),
    [
        (Splunk, "victorops://network@{}/one-for-all"),
        (Splunk, "splunk://network@{}?entity_id=one-for-all&action=warning"),
        (Splunk, "https://alert.victorops.com/integrations/generic/20131114/alert/{}/network"),
        (Jira, "jira://{}?alias=one-for-all&entity=pqm&action=new"),
        (Jira, "opsgenie://{}?api=http://{}/jsm/ops/integration"),
    ],
)
def test_every_form_of_a_pagers_url_gives_each_incident_its_own_alert(kind, url, start):
    service = start(kind)
    url = url.format(SECRET, service.address)
    assert [send(url), send(url, number=13), send(url, name="y"), send(url, "closed")] == [None] * 4
    assert set(service.open) == {"pqm-x-13", "pqm-y-12"}
    assert destination_at(url).resolves


def test_jira_keeps_the_urls_team_and_a_closing_that_fails_is_a_failure(start):
    jira = start(Jira, 0, 503, 403)
    assert send(jira.url) is None
    assert jira.open["pqm-x-12"]["responders"] == [{"type": "team", "name": "network"}]
    assert [send(jira.url, "closed") for _ in range(2)] == [*map(Failure.of_http, (503, 403))]


def test_a_key_in_the_url_under_another_name_gives_way_to_the_incidents(start, monkeypatch):
    service = start(Receiver)
    monkeypatch.setattr(NotifySIGNL4, "notify_url", f"http://{service.address}/{{secret}}")
    send(f"signl4://{SECRET}?external_id=one-for-all")
    assert service.accepted[0]["X-S4-ExternalID"] == "pqm-x-12"


def test_another_pager_of_apprises_gets_one_key_for_both_notices(start):
    service = start(Receiver)
    for event in "opened", "closed":
        assert send(f"goalert://{service.address}/{UUID(int=1)}", event) is None
    opening, closing = service.accepted
    assert opening["dedup"] == closing["dedup"] == "pqm-x-12"
    assert (opening.get("action"), closing["action"]) == (None, "close")


def test_slack_is_told_the_link_and_cause_and_names_stay_text(start):
    slack = start(Slack)
    assert send(slack.url, link=("<!channel>", "dc")) is None
    (message,) = slack.accepted[0]["attachments"]
    assert "dropped 96 of 1,000 packets (9.6%) on &lt;!channel&gt; → dc" in message["title"]
    assert "Cause: filter on &lt;!channel&gt;" in message["text"]
    assert "<!channel>" not in json.dumps(slack.accepted)


def test_an_email_tells_of_the_opening_and_the_closing(start):
    server = start(MailServer)
    assert (send(server.url), send(server.url, "closed")) == (None, None)
    opening, closing = server.accepted
    assert opening["Subject"].startswith(
        "pqm incident 12: The firewall on core dropped 96 of 1,000 packets (9.6%) on core → dc"
    )
    assert "Cause: filter on core" in opening.get_body(("plain",)).get_content()
    assert closing["Subject"].startswith("pqm incident 12 closed: The firewall on core")


@pytest.mark.parametrize(
    "kind", [Receiver, PagerDuty, Opsgenie, Alertmanager, Jira, Splunk, Slack, MailServer]
)
def test_a_refusal_is_told_from_a_passing_fault(kind, start):
    refusals, passing = (400, 403, 404, 410), (408, 429, 500, 503)
    if kind is MailServer:
        refusals, passing = (550, 554), (450, 452)
    service = start(kind, *refusals, *passing)
    for status in refusals + passing:
        failure = send(service.url)
        assert (failure.permanent, failure.cause[-3:]) == (status in refusals, str(status))


@pytest.mark.parametrize(
    ("listens", "url", "cause"),
    [
        (True, "http://127.0.0.1:{}/{}", "no answer in 0.2 s"),
        (False, "http://127.0.0.1:{}/{}", "ConnectError"),
        (False, "http://127.0.0.1:{}x/{}", "InvalidURL"),
        (False, "json://127.0.0.1:{}/{}", "could not be reached"),
    ],
)
def test_no_answer_is_a_passing_fault_and_the_url_stays_secret(
    listens, url, cause, start, monkeypatch, capfd
):
    monkeypatch.setattr(destination, "TIMEOUT", 0.2 if listens else 10)
    with socket.socket() as receiver:
        receiver.bind(("127.0.0.1", 0))
        if listens:
            receiver.listen()
        failure = send(url.format(receiver.getsockname()[1], SECRET))
    assert cause in failure.cause and not failure.permanent
    assert SECRET not in failure.cause + "".join(capfd.readouterr())


def test_a_receiver_that_demands_a_client_certificate_is_a_failure(tmp_path, monkeypatch):
    make_certificates(tmp_path)
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    monkeypatch.setattr(webhook, "system_trust", lambda: trust)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "certificate.pem", tmp_path / "private-key.pem")
    tls.verify_mode = ssl.CERT_REQUIRED

    def refuse(listener):
        plain, _ = listener.accept()
        with tls.wrap_socket(plain, server_side=True, do_handshake_on_connect=False) as peer:
            with pytest.raises(ssl.SSLError):
                peer.do_handshake()
            while socket.socket.recv(peer, 4096):  # closing first would reset the connection
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(refuse, listener)
        failure = asyncio.run(webhook.post(f"https://127.0.0.1:{listener.getsockname()[1]}", b"{}"))
    assert failure == Failure("the request failed (SSLError)")


@pytest.mark.parametrize(
    "url",
    [
        "pagerdooty://{}",
        "slack://{}",
        "pagerduty://{0}?{0}=1",
        "pagerduty://{0}?severity={0}",
        "pagerduty://[{}",
        "opsgenie://{0}?api={0}",
        "opsgenie:///{}",
        "alertmanager://127.0.0.1:{}",
        "alertmanager://127.0.0.1?a-{}=1",
    ],
)
def test_a_bad_url_is_named_but_not_shown(url, capfd):
    with pytest.raises(InputError, match=r"c\.toml: notify\.x: ") as caught:
        destination_at(url.format(SECRET))
    assert SECRET not in str(caught.value) + "".join(capfd.readouterr())


def test_the_test_notice_reaches_each_destination_and_leaves_no_alert(tmp_path, start, capsys):
    hook, pager, mail = start(Receiver), start(PagerDuty), start(MailServer, 550)
    settings = {"webhook": hook.url, "notify": {"oncall": pager.url, "noc": mail.url}}
    command = ["test-notice", str(Site(tmp_path, controller=settings).config), "--hold", "0"]
    assert main(command) == 1
    assert "FAIL  noc: the answer was SMTP 550" in capsys.readouterr().out
    assert [each["event"] for each in hook.accepted] == ["opened", "closed"]
    assert "This is a test" in pager.accepted[0]["payload"]["summary"]
    assert pager.open == {}
    assert main([*command, "--to", "noc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == [
        {"destination": "noc", "ok": True, "error": None}
    ]
    assert (len(mail.accepted), hook.posts) == (2, 2)
