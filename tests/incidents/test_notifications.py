"""The example route, the stack's values and the templates, on the real Alertmanager."""

import email.policy
import html
import re
import socketserver
import threading
from itertools import islice, takewhile
from urllib.parse import unquote

import httpx
import pytest
import yaml

from tests.support.servers import Alertmanager, Reply, ScriptedServer, Webhook, wait_for
from tests.support.shipped import ROOT

EXAMPLES = ROOT / "rules/examples"
ODD = '<!channel> <a href="x">&amp; *b* a+b \\ {{ .Status }}'
ENDED = {"startsAt": "2020-01-01T00:00:00Z", "endsAt": "2020-01-01T00:01:00Z"}
INCIDENT = {
    "labels": {"alertname": "KpiIncident", "incident_group": f"path={ODD}\nBcc: x", "severity": "page"},
    "annotations": {
        "summary": f"Incident in path={ODD}\nBcc: x",
        "description": f"cpu{{{ODD}}} was 97% at 10:02 UTC, above the usual 12%.\nload was 9.\n",
        "notes": "cpu owner: Ana\n",
        "runbook_url": "https://wiki.example/cpu?a=1&b=2",
        "review_url": "https://kpis.example/?view=incidents&time=1&group=a%3Db",
    },
}


class Mailbox(socketserver.TCPServer):
    """As much of SMTP as Alertmanager needs."""

    class Session(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 ready\r\n")
            for line in self.rfile:
                if line.startswith(b"DATA"):
                    self.wfile.write(b"354 go on\r\n")
                    text = b"".join(
                        each.removeprefix(b".") for each in takewhile(b".\r\n".__ne__, self.rfile)
                    )
                    self.server.messages.append(email.message_from_bytes(text, policy=email.policy.default))
                self.wfile.write(b"221 bye\r\n" if line.startswith(b"QUIT") else b"250 ok\r\n")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Session)
        self.messages = []

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def send(manager, *alerts):
    httpx.post(f"{manager.url}/api/v2/alerts", json=alerts, trust_env=False).raise_for_status()


def alert(name, **labels):
    return {"labels": {"alertname": name, "severity": "warning", **labels}}


def hurried(route):
    return route | {
        "group_wait": "1s",
        "group_interval": "1s",
        "routes": list(map(hurried, route.get("routes", []))),
    }


def with_webhooks(config, webhook):
    receivers = [
        {"name": each["name"], "webhook_configs": [{"url": webhook.url}]} for each in config["receivers"]
    ]
    return config | {"route": hurried(config["route"]), "receivers": receivers}


def is_parsed_as_yaml(text):
    """Whether Alertmanager 0.30 and later would replace this PagerDuty detail by a map or a list."""
    try:
        # Go's parser stops after the first node, so faults further down the text do not count.
        first_node = list(islice(yaml.parse(text), 3))[-1]
    except yaml.YAMLError:
        return False
    return not isinstance(first_node, yaml.ScalarEvent)


def test_pagerduty_details_stay_text_whatever_the_alerts_say(start, tmp_path):
    pagerduty = start(Webhook())
    config = yaml.safe_load((EXAMPLES / "receivers.yml").read_text())
    (receiver,) = (each for each in config["receivers"] if each["name"] == "pagerduty")
    (tmp_path / "key").write_text("key")
    receiver["pagerduty_configs"][0] |= {"routing_key_file": str(tmp_path / "key"), "url": pagerduty.url}
    config = {
        "templates": [str(EXAMPLES / each) for each in config["templates"]],
        "route": hurried({"receiver": "pagerduty", "group_by": ["kpi"]}),
        "receivers": [receiver],
    }
    texts = ["orders fell: see ticket #12", "- a list", "[cpu] rose", "{job: db}"]
    assert all(map(is_parsed_as_yaml, texts))
    manager = start(Alertmanager(tmp_path, config))
    send(manager, *(alert("KpiAnomaly", kpi=text) | {"annotations": {"description": text}} for text in texts))
    wait_for(lambda: len(pagerduty.notifications) == len(texts), "a notification for each alert")
    details = [event["payload"]["custom_details"]["firing"] for event in pagerduty.notifications]
    assert not any(map(is_parsed_as_yaml, details))
    assert all(text in "".join(details) for text in texts)


def test_a_resolution_says_which_incident_ended(start, tmp_path):
    slack = start(ScriptedServer(lambda _: Reply(body="ok")))
    titles = {"title": '{{ template "kpi.slack.title" . }}', "fallback": '{{ template "kpi.title" . }}'}
    config = {
        "templates": [str(ROOT / "rules/templates/kpi.tmpl")],
        "route": hurried({"receiver": "all"}),
        "receivers": [
            {"name": "all", "slack_configs": [{"api_url": slack.url, "send_resolved": True, **titles}]}
        ],
    }
    manager = start(Alertmanager(tmp_path, config))
    incident = alert("KpiIncident", incident_start="1") | {"annotations": {"summary": "Incident in job=db"}}
    for number, times in enumerate([{"startsAt": ENDED["startsAt"]}, ENDED]):
        send(manager, incident | times)
        wait_for(lambda: slack.requests[number:], "the notification")  # noqa: B023
    sent = [request.json()["attachments"][0] for request in slack.requests]
    assert [{each[field] for field in titles} for each in sent] == [
        {"[WARNING] Incident in job=db"},
        {"[RESOLVED] Incident in job=db (the one that fired at 00:00 UTC)"},
    ]


def test_the_templates_say_it_all_and_keep_label_values_as_text(start, tmp_path):
    slack, pagerduty = start(ScriptedServer(lambda _: Reply(body="ok"))), start(Webhook())
    mailbox = start(Mailbox())
    config = yaml.safe_load((EXAMPLES / "receivers.yml").read_text())
    integrations = {key: each[key] for each in config["receivers"] for key in each if key != "name"}
    (tmp_path / "hook").write_text(slack.url)
    (tmp_path / "key").write_text("key")
    integrations["slack_configs"][0]["api_url_file"] = str(tmp_path / "hook")
    integrations["pagerduty_configs"][0] |= {"routing_key_file": str(tmp_path / "key"), "url": pagerduty.url}
    integrations["email_configs"][0] |= {
        "smarthost": f"127.0.0.1:{mailbox.server_address[1]}",
        "require_tls": False,
    }
    config = {
        "templates": [str(EXAMPLES / each) for each in config["templates"]],
        "route": hurried({"receiver": "all"}),
        "receivers": [{"name": "all", **integrations}],
    }
    manager = start(Alertmanager(tmp_path, config))
    send(manager, INCIDENT)
    wait_for(lambda: slack.requests and pagerduty.requests and mailbox.messages, "three notifications")
    told = INCIDENT["annotations"]

    (attachment,) = slack.requests[0].json()["attachments"]
    links = {
        name: html.unescape(url) for url, name in re.findall(r"<([^|>]*)\|?([^>]*)>", attachment["text"])
    }
    silence = links.pop("Silence")
    assert links == {"Runbook": told["runbook_url"], "Give a verdict": told["review_url"]}
    assert html.unescape(attachment["text"]).startswith(told["description"] + told["notes"])
    assert "<" not in attachment["title"] + attachment["fallback"] and "text" not in attachment["mrkdwn_in"]

    form, matchers = silence.split("/#/silences/new?filter=")
    assert form.endswith(f":{manager.port}")
    each = re.findall(r'\w+="(?:[^"\\]|\\.)*"', unquote(matchers))
    found = httpx.get(f"{manager.url}/api/v2/alerts", params={"filter": each}, trust_env=False).json()
    assert len(each) == 3 and [listed["labels"] for listed in found] == [INCIDENT["labels"]]

    event = pagerduty.notifications[0]
    assert event["payload"]["summary"].endswith(told["description"].splitlines()[0])
    assert event["payload"]["severity"] == "error"
    assert all(
        told[name] in event["payload"]["custom_details"]["firing"] for name in told if name != "summary"
    )
    assert not is_parsed_as_yaml(event["payload"]["custom_details"]["firing"])
    assert [link["href"] for link in event["links"]] == [told["review_url"], silence]

    (message,) = mailbox.messages
    page = message.get_body(["html"]).get_content().replace("\r\n", "\n")
    assert message["Subject"] == f"[PAGE] Incident in path={ODD} Bcc: x" and "Bcc" not in message
    assert "<!channel>" not in page and told["description"] in html.unescape(page)
    hrefs = [html.unescape(each) for each in re.findall(r'<a href="([^"]*)"', page)]
    assert hrefs == [told["runbook_url"], told["review_url"], silence]

    send(manager, INCIDENT | ENDED)
    wait_for(
        lambda: slack.requests[1:] and pagerduty.requests[1:] and mailbox.messages[1:], "three all-clears"
    )
    assert slack.requests[1].json()["attachments"][0]["title"].startswith("[RESOLVED] Incident in")
    assert pagerduty.notifications[1]["event_action"] == "resolve"


@pytest.fixture
def example(start, tmp_path):
    webhook, config = start(Webhook()), yaml.safe_load((EXAMPLES / "alertmanager.yml").read_text())
    return start(Alertmanager(tmp_path, with_webhooks(config, webhook))), webhook


def test_the_kpis_of_one_dead_exporter_are_one_page(example):
    manager, webhook = example
    send(manager, *(alert("KpiNoData", kpi=f"node_{number}") for number in range(8)))
    assert len(wait_for(lambda: webhook.notifications)[0]["alerts"]) == 8


def test_an_incident_that_grows_worse_pages_again_and_has_one_all_clear(example):
    manager, webhook = example
    mild, severe = (
        alert("KpiIncident", incident_group="db", severity=each) for each in ("warning", "critical")
    )
    series = alert("KpiAnomaly", kpi="cpu", paged_as="KpiIncident")
    for count, alerts in enumerate([[series, mild], [severe, mild | ENDED], [severe | ENDED]]):
        send(manager, *alerts)
        wait_for(lambda count=count: webhook.notifications[count:])
    assert [(each["status"], each["labels"]) for each in webhook.alerts] == [
        ("firing", mild["labels"]),
        ("firing", severe["labels"]),
        ("resolved", severe["labels"]),
    ]


@pytest.mark.parametrize("cured", [False, True])
def test_on_kube_prometheus_stack_a_critical_kpi_mutes_no_other(start, tmp_path, cured):
    config = yaml.safe_load((EXAMPLES / "kube-prometheus-stack.yml").read_text())["alertmanager"]["config"]
    config["route"]["receiver"], config["receivers"] = "null", [{"name": "null"}]
    for rule in () if cured else config["inhibit_rules"][:2]:
        rule["equal"] = ["namespace", "alertname"]  # the stack's own
    manager = start(Alertmanager(tmp_path, config))
    send(
        manager,
        alert("KpiAnomaly", kpi="orders", severity="critical"),
        alert("KpiAnomaly", kpi="cpu"),
        alert("KpiIncident", incident_group="db", severity="critical"),
        alert("KpiIncident", incident_group="web"),
        alert("DiskFull", severity="critical"),
        alert("DiskFull"),
    )

    def muted():
        return {each["labels"]["alertname"] for each in manager.alerts() if each["status"]["inhibitedBy"]}

    wait_for(lambda: "DiskFull" in muted(), "the stack's own inhibition")
    assert muted() == {"DiskFull"} | (set() if cured else {"KpiAnomaly", "KpiIncident"})
