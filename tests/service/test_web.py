"""The routes of the real daemon."""

import re
import signal
import socket
import subprocess
from dataclasses import replace

import httpx
import lxml.html
import pytest

from rdexfer import clock
from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.findings import Finding, Severity
from tests.service.ledgers import days_ago, get, put, row, samples, serve, url
from tests.support import ROOT, free_port, need, wait_for
from tests.support.browser import browser
from tests.support.postgres import Postgres

MARKUP = '"><script>alert(1)</script>'
# The text whose contrast with its background is under 4.5 to 1, by the formula of WCAG 2.
FAINT_TEXT = """(() => {
  const numbers = colour => colour.match(/[\\d.]+/g).map(Number);
  const linear = v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4;
  const light = c => [0.2126, 0.7152, 0.0722].reduce((sum, w, i) => sum + w * linear(c[i] / 255), 0.05);
  const behind = e => {
    const colour = numbers(getComputedStyle(e).backgroundColor);
    return colour[3] === 0 ? behind(e.parentElement) : colour;
  };
  return [...document.body.querySelectorAll("*")].filter(e => {
    const ratio = light(numbers(getComputedStyle(e).color)) / light(behind(e));
    return e.textContent.trim() && Math.max(ratio, 1 / ratio) < 4.5;
  }).map(e => e.outerHTML.slice(0, 80));
})()"""
IS_IN_SIGHT = """(selector => {
  const element = document.querySelector(selector);
  scrollTo(0, element.getBoundingClientRect().top + scrollY);
  const box = element.getBoundingClientRect();
  const shows = x => element.contains(document.elementFromPoint(x, box.top + 9));
  return shows(box.left + 2) && shows(box.right - 2);
})"""


def rendered(tab, side, path):
    """The document as Chromium holds it, after its layout and colours have been checked."""
    backgrounds = set()
    for width, scheme in (390, "dark"), (1280, "light"):
        tab.open(url(side, path), width, scheme)
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate(FAINT_TEXT) == []
        backgrounds.add(tab.evaluate("getComputedStyle(document.body).backgroundColor"))
        if path == "/":
            assert tab.evaluate(f"{IS_IN_SIGHT}('.today')") and tab.evaluate(f"{IS_IN_SIGHT}('tbody th')")
    assert len(backgrounds) == 2 and not tab.errors
    return lxml.html.fromstring(tab.evaluate("document.documentElement.outerHTML"))


def test_metrics_are_clean_documented_and_there_for_every_tld(world):
    names = set()
    for side in world.registry, world.agent:
        serve(side)
        text = get(side, "/metrics").text
        linted = subprocess.run(
            [need("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
        )
        assert linted.returncode == 0, linted.stderr
        assert samples(side, "last_deposit_timestamp_seconds", tld="example") == [0]
        assert [get(side, path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
        declared = set(re.findall(r"(?m)^# TYPE (\w+)", text))
        without_samples = declared - set(re.findall(r"(?m)^rdexfer_\w+", text))
        assert without_samples == {"rdexfer_domains", "rdexfer_domain_shortfall"}  # until a deposit comes
        names |= declared
    assert set(re.findall(r"rdexfer_\w+", (ROOT / "docs/monitoring.md").read_text())) == names
    for file in "ops/prometheus/alerts.yml", "ops/grafana/rdexfer.json":
        assert set(re.findall(r"rdexfer_\w+", (ROOT / file).read_text())) <= names


def test_the_page_in_a_browser(world, tmp_path):
    agent, finding = world.agent, Finding("RDE_X", Severity.ERROR, MARKUP, MARKUP)
    agent.configure(defaults={"start": days_ago(1)}, depositors={"acme": {"tlds": ["calm", "example"]}})
    bad = row(days_ago(1), "full", "rejected", findings=(finding,), deposit_id=MARKUP, counts={MARKUP: 1234})
    agent.run()  # gives the store its marker
    put(agent, replace(bad, stored=False), row(days_ago(0), "full", tld="calm", stored=False))
    with agent.context() as context, context.ledger.write() as db:
        incidents.report(db, Incident(IncidentKind.REFUSED, MARKUP, None, MARKUP))
    serve(agent)

    with browser(tmp_path / "browser") as tab:
        page = rendered(tab, agent, "/")
        [mark] = page.xpath(f"//a[@aria-label='{days_ago(1)}: rejected']")
        day = rendered(tab, agent, "/" + mark.get("href"))
        rendered(tab, agent, "/docs/runbook.md")
    assert [cell.text.strip() for cell in page.xpath("//*[@class='calendar']/tbody//th")] == [
        "example",
        "calm",
    ]
    assert "RDE_X" in day.text_content() and "1,234" in day.text_content()
    for document in page, day, lxml.html.fromstring(get(agent, f"/?q={MARKUP}").text):
        assert MARKUP in document.text_content() and not document.xpath("//script")
        assert not [link for *_, link, _ in document.iterlinks() if "//" in link]
    assert "default-src 'none'" in get(agent, "/").headers["content-security-policy"]


def test_a_day_has_its_timeline(world):
    world.archived("FULL")
    serve(world.agent)
    page = lxml.html.fromstring(get(world.agent, "/day?tld=example&date=2024-01-07").text)
    assert page.xpath("//*[@id='timeline']//th/text()") == ["received", "accepted", "receipt"]


def test_many_tlds_and_wrong_requests(world):
    agent = world.agent
    agent.configure(depositors={"acme": {"tlds": [f"t{number:03}" for number in range(130)]}})
    serve(agent)

    def rows(query):
        return len(lxml.html.fromstring(get(agent, query).text).xpath("//*[@class='calendar']/tbody/tr"))

    assert [rows(query) for query in ("/", "/?page=2", "/?q=.T12", "/?q=none")] == [100, 30, 10, 0]
    wrong = ["/?page=3", "/?page=x", "/?until=0001-01-01", "/day", "/day?tld=x&date=2024-01-01", "/page.py"]
    wrong += ["/docs/", "/docs/none.md", "/docs/%2e%2e/README.md"]
    assert {get(agent, path).status_code for path in wrong} == {404}
    assert get(agent, "/docs/status-page.png").headers["content-type"] == "image/png"
    assert (get(agent, "/", "POST").status_code, get(agent, "/", "HEAD").content) == (501, b"")


def test_only_our_own_host_names_get_the_page(world):
    agent = world.agent
    process = serve(agent)

    def statuses(host, *paths):
        return {httpx.get(url(agent, p), headers={"Host": host}, trust_env=False).status_code for p in paths}

    pages, monitors = ("/", "/day?tld=example&date=2024-01-07"), ("/metrics", "/healthz", "/readyz")
    monitors += "/docs/runbook.md", "/style.css"
    for host in "LOCALHOST:9452", "a.localhost", "127.0.0.1", "[::1]:80", "192.0.2.7", socket.gethostname():
        assert statuses(host, *pages) == {200}, host
    for host in "escrow.example", "localhost.example", "127.0.0.1.example", "localhost:1@a.example", "":
        assert (statuses(host, *pages), statuses(host, *monitors)) == ({421}, {200}), host

    agent.configure(metrics={"hosts": ["Escrow.example"]})
    agent.command("reload", process.pid)
    assert statuses("escrow.example.:443", *pages, *monitors) == statuses("127.0.0.1", *monitors) == {200}
    assert statuses("other.example", *pages, *monitors) == {421}


def test_keys_are_listed_only_when_they_change(world, keys, tmp_path):
    home, calls, program = keys.new(), tmp_path / "calls", tmp_path / "gpg"
    program.write_text(f'#!/bin/sh\necho "$@" >> {calls}\nexec gpg "$@"\n')
    program.chmod(0o755)
    world.registry.configure(openpgp={"home": home.path, "key": home.key, "program": program})
    serve(world.registry)

    def expiry():
        return samples(world.registry, "key_expiry_timestamp_seconds", owner="escrow", use="encryption")

    assert expiry() == expiry() == [0] and calls.read_text().count("--list-keys") == 1
    (theirs := keys.new()).gpg("--quick-set-expire", theirs.key, "10d")
    home.learn(theirs)
    world.destination(recipients=[theirs.key])
    world.registry.process.send_signal(signal.SIGHUP)
    assert round((wait_for(lambda: expiry()[0], "the key") - clock.now().timestamp()) / 86400) == 10
    assert f"{theirs.key} expires on" in get(world.registry, "/").text


def test_the_port(world):
    agent = world.agent
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = taken.getsockname()[1]
        agent.configure(metrics={"port": busy})
        agent.run()
        assert f"cannot serve metrics on 127.0.0.1 port {busy}" in agent.command("agent", "run", expect=3).err

        process, first = serve(agent), agent.settings["metrics"]["port"]
        agent.configure(metrics={"port": busy})
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: agent.log.read_text().count("serving metrics") == 2, "the old port")
    agent.configure(metrics={"port": first})
    assert get(agent, "/readyz").text == "ok\n"

    agent.configure(metrics={"port": free_port()})
    process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in agent.log.read_text(), "the reload")
    assert get(agent, "/readyz").text == "ok\n"
    socket.create_server(("127.0.0.1", first)).close()


@pytest.mark.cluster
def test_a_lost_ledger_shows_and_a_reload_survives_it(world):
    agent = world.agent
    with Postgres() as server:
        agent.configure(ledger={"url": server.new_database()})
        process = serve(agent)
        server.stop()
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: "stays in force" in agent.log.read_text(), "the reload")
        assert samples(agent, "ledger_up") == [0]
        assert [get(agent, path).status_code for path in ("/healthz", "/readyz", "/")] == [200, 503, 503]
        assert get(agent, "/docs/runbook.md").status_code == 200
        server.start()
        assert samples(agent, "ledger_up") == [1]
        assert agent.stop() == 0
