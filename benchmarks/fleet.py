"""One agent with many small TLDs and a year of history: its rate, and how fast it answers."""

import time
from dataclasses import replace
from datetime import timedelta
from statistics import median

from benchmarks.measure import cpu_seconds, resident_bytes
from rdexfer.ledger import received_deposits
from rdexfer.sample import SampleRegistry
from tests.service.ledgers import days_ago, get, put, serve

HISTORY_DAYS = 365
DOMAINS = 100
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
    start = time.perf_counter()
    get(agent, route).raise_for_status()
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
    busy = {route: [] for route in ROUTES}

    start, before, peak = time.perf_counter(), len(list(world.receipts.iterdir())), 0
    for file in (world.folder / "sealed").iterdir():
        file.rename(world.inbox / file.name)
    next_look = start
    while len(list(world.receipts.glob("*.receipt"))) < before + count:
        assert daemon.poll() is None, agent.log.read_text()
        peak = max(peak, resident_bytes(daemon.pid))
        if time.perf_counter() >= next_look:
            next_look += 15  # as Prometheus would
            for route in ROUTES:
                busy[route].append(_answer_seconds(agent, route))
        time.sleep(0.5)
    minutes = (time.perf_counter() - start) / 60
    assert agent.log.read_text().count("is accepted") == count, agent.log.read_text()

    yield (
        f"FULLs of {DOMAINS} domains accepted, one for each of {count:,} TLDs",
        f"{count / minutes:.0f} a minute",
    )
    yield "Peak memory", f"{peak / 1e6:.0f} MB"
    time.sleep(5)
    resting = cpu_seconds(daemon.pid)
    time.sleep(10)
    yield "CPU at rest", f"{(cpu_seconds(daemon.pid) - resting) * 10:.0f}% of a core"
    for route in ROUTES:
        at_rest = median(_answer_seconds(agent, route) for _ in range(5))
        under_load = f"{median(busy[route]):.2f} s, at most {max(busy[route]):.2f} s"
        yield f"`{route}` at rest; during that intake", f"{at_rest:.2f} s; {under_load}"
