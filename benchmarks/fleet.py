"""One agent with many small TLDs and a year of history: its rate, and how fast it answers."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from http.client import HTTPConnection
from statistics import median

from benchmarks.measure import cpu_seconds, resident_bytes
from rdexfer.ledger import received_deposits
from rdexfer.sample import SampleRegistry
from tests.service.ledgers import days_ago, put, serve

HISTORY_DAYS = 365
DOMAINS = 100
SCRAPE_SECONDS = 15  # as Prometheus would
ROUTES = "/metrics", "/"


def _history(template, tld):
    """Rows like a real deposit's, with no files behind them."""
    for back in range(HISTORY_DAYS + 1, 1, -1):
        day = days_ago(back)
        type, shift = "full" if day.weekday() == 6 else "diff", day - template.date
        name = f"{tld}_{day}_{type}_S1_R0"
        times = dict.fromkeys(("watermark", "created_at", "delivered_at"), template.watermark + shift)
        ids = {"deposit_id": f"{day:%Y%m%d}001", "prev_id": f"{day - timedelta(days=1):%Y%m%d}001"}
        identity = {"key": f"{tld}/{name}", "name": name, "tld": tld, "date": day, "type": type}
        yield replace(
            template, **identity, **times, **ids, scrubbed_at=template.created_at, verdict_inputs_digest=None
        )


def _answer_seconds(agent, route):
    """Time one request. httpx would add the loading of its certificates, which flatters a ratio."""
    start = time.perf_counter()
    with closing(HTTPConnection("127.0.0.1", agent.settings["metrics"]["port"], timeout=60)) as connection:
        connection.request("GET", route)
        answer = connection.getresponse()
        assert answer.read() and answer.status == 200, answer.status
    return time.perf_counter() - start


def fleet(world, count):
    """Yields lines of a table."""
    agent, tlds = world.agent, [f"tld{number}" for number in range(count)]
    world.archived("FULL")
    with agent.context() as context, context.ledger.read() as db:
        [template] = received_deposits.of_tld(db, "example")
    for seed, tld in enumerate(tlds):
        put(agent, *_history(template, tld))
        registry = SampleRegistry(tld, domains=DOMAINS, seed=seed, start=days_ago(1))
        world.seal(registry.write(world.folder / "staged"), out=world.folder / "sealed")
    agent.configure(depositors={"acme": {"tlds": tlds}}, defaults={"start": days_ago(HISTORY_DAYS)})
    daemon = serve(agent)
    for route in ROUTES:
        _answer_seconds(agent, route)  # the first answer lists the keys and compiles the templates
    busy = {route: [] for route in ROUTES}
    look_seconds = SCRAPE_SECONDS * min(1, count / 1000)  # a small fleet gets as many requests

    start, before, peak = time.perf_counter(), len(list(world.receipts.iterdir())), 0
    cpu = cpu_seconds(daemon.pid)
    for file in (world.folder / "sealed").iterdir():
        file.rename(world.inbox / file.name)
    next_look = start
    while len(list(world.receipts.glob("*.receipt"))) < before + count:
        assert daemon.poll() is None, agent.log.read_text()
        peak = max(peak, resident_bytes(daemon.pid))
        if time.perf_counter() >= next_look:
            next_look += look_seconds
            for route in ROUTES:
                busy[route].append(_answer_seconds(agent, route))
        time.sleep(min(0.5, look_seconds / 4))
    cpu = cpu_seconds(daemon.pid) - cpu
    minutes = (time.perf_counter() - start) / 60
    assert agent.log.read_text().count("is accepted") == count, agent.log.read_text()

    yield (
        f"FULLs of {DOMAINS} domains accepted, one for each of {count:,} TLDs",
        f"{count / minutes:.0f} a minute",
    )
    yield "CPU for each deposit", f"{cpu / count * 1000:.0f} ms"
    yield "Peak memory", f"{peak / 1e6:.0f} MB"
    time.sleep(5)
    resting = cpu_seconds(daemon.pid)
    time.sleep(10)
    yield "CPU at rest", f"{(cpu_seconds(daemon.pid) - resting) * 10:.0f}% of a core"
    for route in ROUTES:
        at_rest = median(_answer_seconds(agent, route) for _ in range(9))
        usual, worst = median(busy[route]), max(busy[route])
        under_load = (
            f"{usual:.3f} s ({usual / at_rest:.1f} times), at most {worst:.3f} s ({worst / at_rest:.1f})"
        )
        yield f"`{route}` at rest; during that intake", f"{at_rest:.3f} s; {under_load}"
