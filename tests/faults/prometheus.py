"""Asks promtool which of the shipped rules fire on a set of metrics."""

import json
import math
import re
import subprocess
import tempfile
from functools import cache

from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, need

RULES = ROOT / "ops/prometheus/alerts.yml"
STEP_SECONDS = 300
STEPS = 13  # longer than any rule's `for`
# How full the machine's own disk is says nothing about the product.
_USED = set(re.findall(r"rdexfer_\w+", RULES.read_text())) - {"rdexfer_disk_free_bytes"}


def firing(scrapes, now):
    """Return each (side, alert) that fires if the metrics stay as they are at the Unix time `now`.

    `scrapes` has the text of /metrics for each (side, instance).
    """
    series = []
    for (side, instance), text in scrapes.items():
        target = {"job": f"rdexfer-{side}", "instance": instance}
        series.append(_series("up", target, 1, now))
        for family in text_string_to_metric_families(text):
            if family.name in _USED:
                series += (_series(s.name, s.labels | target, s.value, now) for s in family.samples)
    return _evaluate(tuple(sorted(series)))


def _series(name, labels, value, now):
    """Return a series for promtool, whose clock starts at 0. A timestamp keeps its distance from now."""
    selector = name + "{" + ",".join(f"{k}={json.dumps(v)}" for k, v in sorted(labels.items())) + "}"
    if math.isinf(value):
        return selector, " ".join(["+Inf" if value > 0 else "-Inf"] * (STEPS + 1))
    if name.endswith("_timestamp_seconds"):
        distance = math.floor((value - now) / STEP_SECONDS) * STEP_SECONDS
        return selector, f"{distance}+{STEP_SECONDS}x{STEPS}"
    return selector, f"{value:g}+0x{STEPS}"


@cache
def _evaluate(series):
    """Expect no alert, and read from promtool's complaint which there are."""
    query = {"expr": 'ALERTS{alertstate="firing"}', "eval_time": f"{STEPS * STEP_SECONDS}s"}
    test = {
        "interval": f"{STEP_SECONDS}s",
        "input_series": [{"series": selector, "values": values} for selector, values in series],
        "promql_expr_test": [query | {"exp_samples": []}],
    }
    with tempfile.NamedTemporaryFile("w", suffix=".yml") as file:
        json.dump(
            {"rule_files": [str(RULES)], "evaluation_interval": test["interval"], "tests": [test]}, file
        )
        file.flush()
        done = subprocess.run([need("promtool"), "test", "rules", file.name], capture_output=True, text=True)
    said = done.stdout + done.stderr
    found = re.findall(r'alertname="(\w+)"[^}]*job="rdexfer-(\w+)"', said)
    assert bool(found) == bool(done.returncode) and len(found) == said.count("alertname="), said
    return frozenset((side, alert) for alert, side in found)
