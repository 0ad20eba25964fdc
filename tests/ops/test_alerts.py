"""The files in ops/, with Prometheus's own programs."""

import email.policy
import json
import re
import subprocess
from contextlib import contextmanager, suppress

import click
import httpx
import lxml.html
import pytest
from aiosmtpd.controller import Controller

from rdexfer import cli
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service.problems import CRITICAL, Alert
from tests.service.ledgers import days_ago, get, serve, url
from tests.support import ROOT, free_port, need, wait_for
from tests.support.world import spoil

OPS = ROOT / "ops/prometheus"
RULES = (OPS / "alerts.yml").read_text()
ALERTS = re.findall(r"alert: (\w+)", RULES)
RUNBOOK = (ROOT / "docs/runbook.md").read_text()


@pytest.mark.parametrize(
    "command",
    [
        "promtool test rules alerts_test.yml",
        "promtool test rules manual_url_test.yml",
        "promtool check config scrape.yml",
        "amtool check-config alertmanager.yml",
    ],
)
def test_the_files_pass(command):
    tool, *arguments = command.split()
    done = subprocess.run([need(tool), *arguments], cwd=OPS, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_shown_firing_and_quiet_and_has_its_entry():
    tests = (OPS / "alerts_test.yml").read_text()
    assert set(re.findall(r"alertname: (\w+)\n +exp_alerts", tests)) == set(ALERTS)
    assert set(re.findall(r"alertname: (\w+)}", tests)) == set(ALERTS)
    assert re.findall(r"(?m)^## (\w+)", RUNBOOK) == ALERTS
    for annotation in "runbook", "runbook_url":
        anchors = re.findall(rf" {annotation}: .*docs/runbook.md#(\w+)", RULES)
        assert anchors == [name.lower() for name in ALERTS]


def test_every_kind_of_incident_alerts():
    kinds = {kind for pattern in re.findall(r'kind=~?"(.*?)"', RULES) for kind in pattern.split("|")}
    assert kinds == set(IncidentKind) - {IncidentKind.DISMISSED}


def test_the_product_knows_each_alert_and_its_severity():
    severities = dict(re.findall(r"(?s)alert: (\w+).*?severity: (\w+)", RULES))
    about_the_scrape = {"RdexferLedgerUnreachable", "RdexferHung", "RdexferDown", "RdexferAbsent"}
    assert set(Alert) == set(ALERTS) - about_the_scrape
    assert {alert for alert in Alert if severities[alert] == "critical"} == CRITICAL


def test_the_runbooks_commands_exist():
    for line in re.findall(r"`rdexfer ([^`]+)`", RUNBOOK):
        command, words = cli.rdexfer, line.split()
        while isinstance(command, click.Group):
            command = command.commands[words.pop(0)]
        options = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= options, line


@contextmanager
def prometheus(world, folder, alertmanager=None):
    """The shipped configuration and rules, with our ports and shorter intervals. Gives a query function."""
    text = (OPS / "scrape.yml").read_text().replace("[alerts.yml]", f"[{OPS / 'alerts.yml'}]")
    text = re.sub(r": (1m|30s)", ": 1s", text)
    ports = {"9451": world.registry, "9452": world.agent}
    text = re.sub("945[12]", lambda port: str(ports[port[0]].settings["metrics"]["port"]), text)
    if alertmanager:
        text = text.replace("127.0.0.1:9093", alertmanager)
    else:
        text = re.sub(r"(?s)alerting:.*?\n\n", "", text)
    (folder / "prometheus.yml").write_text(text)
    address = f"127.0.0.1:{free_port()}"

    def query(expression):
        with suppress(httpx.TransportError):
            answer = httpx.get(
                f"http://{address}/api/v1/query", params={"query": expression}, trust_env=False
            )
            if answer.status_code != 503:
                return answer.raise_for_status().json()["data"]["result"]
        return []

    command = [need("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with (
        (folder / "prometheus.log").open("w") as log,
        subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder, stderr=log) as process,
    ):
        try:
            yield query
        finally:
            process.kill()


def test_a_real_prometheus_sees_alerts_fire_and_clear(world, tmp_path):
    day = days_ago(2)
    for side in world.registry, world.agent:
        side.configure(defaults={"start": day, "end": day, "full_days": []})
        serve(side)

    def on_both_sides(*names):
        return {(f"rdexfer-{side}", f"Rdexfer{name}") for side in ("registry", "agent") for name in names}

    with prometheus(world, tmp_path) as query:

        def firing():
            found = query('ALERTS{alertstate="firing"}')
            return {(alert["metric"]["job"], alert["metric"]["alertname"]) for alert in found}

        missed = on_both_sides("DepositMissed")
        wait_for(lambda: firing() == missed, "the missed deposit")

        [xml] = world.staged("FULL", start=day)
        intact = xml.read_bytes()
        spoil(xml)
        xml = xml.rename(world.export / xml.name)
        wait_for(
            lambda: firing() == missed | {("rdexfer-registry", "RdexferExportInvalid")}, "the bad export"
        )
        world.registry.command("registry", "send-anyway", "example", day, "--reason", "a test")
        wait_for(lambda: firing() == missed | on_both_sides("DepositRejected"), "the rejection")

        xml.write_bytes(intact)
        wait_for(lambda: len(query("rdexfer_last_deposit_timestamp_seconds > 0")) == 2, "the resend")
        wait_for(lambda: not firing(), "the alerts to clear")
        assert len(query("up == 1")) == 2

        for panel in json.loads((ROOT / "ops/grafana/rdexfer.json").read_text())["panels"]:
            expression = panel["targets"][0]["expr"].replace("$job", "rdexfer.*").replace("$tld", ".*")
            assert query(expression.replace(" < +Inf", "")), panel["title"]  # nothing here has an end


@contextmanager
def alertmanager(folder):
    """The shipped configuration, with a mail server of our own. Gives its address and the mails' text."""
    mails = []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            body = email.message_from_bytes(envelope.content, policy=email.policy.default).get_body()
            mails.append(body.get_content())
            return "250 OK"

    smtp = Controller(Mailbox(), hostname="127.0.0.1", port=free_port())
    text = (OPS / "alertmanager.yml").read_text()
    text = text.replace("localhost:25", f"127.0.0.1:{smtp.port}\n  smtp_require_tls: false")
    (folder / "alertmanager.yml").write_text(text.replace("route:\n", "route:\n  group_wait: 0s\n"))
    address = f"127.0.0.1:{free_port()}"
    command = [need("prometheus-alertmanager"), "--config.file=alertmanager.yml", "--storage.path=silences"]
    command += [f"--web.listen-address={address}", "--cluster.listen-address="]
    smtp.start()
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield address, mails
        finally:
            process.kill()
            smtp.stop()


@pytest.mark.interop
def test_the_link_from_a_real_alertmanager_opens_the_runbook_entry(world, tmp_path):
    world.agent.configure(defaults={"start": days_ago(2), "end": days_ago(2), "full_days": []})
    world.registry.configure(metrics={"port": free_port()})  # it is scraped, but stays down
    serve(world.agent)
    with alertmanager(tmp_path) as (address, mails), prometheus(world, tmp_path, address):
        mail = wait_for(lambda: next((m for m in mails if "RdexferDepositMissed" in m), None), "the mail")
        alerts = httpx.get(f"http://{address}/api/v2/alerts", trust_env=False).json()
    [alert] = (alert for alert in alerts if alert["labels"]["alertname"] == "RdexferDepositMissed")
    entry = "docs/runbook.md#rdexferdepositmissed"
    assert "instance" not in alert["labels"] and alert["annotations"]["runbook"] == entry
    assert alert["annotations"]["runbook_url"] == url(world.agent, f"/{entry}")
    assert url(world.agent, f"/{entry}") in mail
    page = lxml.html.fromstring(get(world.agent, f"/{entry}").text)
    assert page.get_element_by_id("rdexferdepositmissed").text == "RdexferDepositMissed"
