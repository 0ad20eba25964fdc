"""The claims about restores and alerts that are checked after each step of mishaps."""

import re
import shutil
from datetime import date

from tests.faults.installation import MARKER, TLD, is_bookkeeping
from tests.rebuild.readback import read_objects

# Only these tell an operator that the archive may not restore. A missed deadline, for one, does not.
ARCHIVE_ALERTS = {
    ("agent", f"Rdexfer{name}") for name in ("StoreMissing", "ScrubFailed", "DrillFailed", "WorkFailing")
}


def restore(site, day):
    """Return whether `day` restores, having checked that whatever comes out is the registry's state.

    A restore is not repeated while its ledger rows, stored bytes, keys and clock are the same.
    """
    full = site.oracle.exports[day].chain[0]
    days = tuple(str(other) for other in site.oracle.exports if full <= other <= day)
    prefixes = (MARKER, *(f"{TLD}/{other}" for other in days))
    inputs = (
        day,
        str([row for row in site.statuses["agent"]["deposits"] if row["date"] in days]),
        tuple(
            (
                store.is_mounted,
                *sorted(f for f in site.contents[store.name].items() if f[0].startswith(prefixes)),
            )
            for store in site.stores
        ),
        frozenset(site.secret_key_files()),
        site.skew["agent"],
    )
    if site.is_ledger_old or not site.restores.get(inputs):
        site.restores[inputs] = _restored_day(site, "--at", day) == day
    return site.restores[inputs]


def _restored_day(site, *options):
    out = site.folder / "restored"
    shutil.rmtree(out, ignore_errors=True)
    node = site.any_node()
    outcome = site.command(node, "archive", "restore", TLD, *options, "--out", out)
    if outcome.status:
        assert not list(out.glob("*.xml")), "a restore that failed has left a deposit"
        return None
    [xml] = out.glob("*.xml")
    day = date.fromisoformat(xml.name.split("_")[1])
    if day not in site.oracle.promises:
        site.read_status(node)
    right, *replaced = site.oracle.states(day)
    has_note = re.search(r"(?m)^rdexfer: warning: .*_R\d+", outcome.err)
    found = read_objects(xml)
    assert found == right or (has_note and found in replaced), f"a restore gives a wrong state for {day}"
    return day


def each_day_restores_or_an_alert_fires(site):
    """Check this once the daemon has run and the archive was scrubbed."""
    site.run(node := site.any_node())
    site.command(node, "archive", "scrub")
    site.read_status(node)
    alerts = site.alerts()
    accepted_losses = site.accepted_losses
    failing = [
        day
        for day in sorted(site.oracle.days_to_keep(site.now))
        if not restore(site, day) and accepted_losses.isdisjoint(p.folder for p in site.oracle.way_to(day))
    ]
    assert not failing or alerts & ARCHIVE_ALERTS, f"no alert fires, but {failing[0]} does not restore"


def all_is_well(site):
    """Check, once no alert fires, that only what a mishap destroyed in every store is missing."""
    oracle, intact = site.oracle, site.intact()
    for day in sorted(oracle.days_to_keep(site.now)):
        if oracle.is_whole(day, intact):
            assert restore(site, day), f"no alert fires, but {day} does not restore"
        else:
            damaged = {promise.folder for promise in oracle.way_to(day) if not promise.files <= intact}
            assert damaged <= site.accepted_losses, f"no alert fires, but {day} is lost"
    wanted = {key for key, _ in oracle.files_to_keep(site.now, intact) & intact}
    wanted |= {key for key, _ in intact if is_bookkeeping(key)}
    for name, files in site.contents.items():
        bad = sorted(key for key in wanted if key not in files or files[key] in site.rotten)
        assert not bad, f"no alert fires, but {name} has no intact copy of {bad}"
