"""What people and hardware do to an installation.

Each mishap says what would show that it had an effect, and is counted only once that is seen. One that is not
possible at the moment does nothing.
"""

import shutil
import signal
from datetime import date, timedelta
from functools import partial

from tests.faults import launcher, promises
from tests.faults.clocks import MINUTE, YEAR
from tests.faults.installation import MARKER, THIS_STEP, TLD, is_bookkeeping
from tests.faults.oracle import REVISIONS_A_CORRECTION
from tests.support.world import Side, edit

MOST_STORES = 3
MOST_HOLDS = 2
MOST_FILES = 4
FILE_WEIGHTS = {"deposit file": 8, "record": 6, "hold file": 5, "audit file": 3, "marker": 1}
MOST_KEYS = 3
BACKUPS_KEPT = 3
TAKEOVER_SECONDS = 2
SKEWS = {"minutes": (-5 * MINUTE, -20 * MINUTE, 10 * MINUTE), "years": (-3 * YEAR, 2 * YEAR, 30 * YEAR)}


def _pick(site, choices):
    """Choose with one throw, so that the later throws do not depend on how many choices there were."""
    throw, choices = site.dice.random(), list(choices)
    return choices[int(throw * len(choices))] if choices else None


def _has_incident(site, kind, subject=""):
    return any(i["kind"] == kind and subject in i["subject"] for i in site.statuses["agent"]["incidents"])


def _is_said(site, *words):
    """Return a test of whether a line that the agent prints from now on has all of `words`."""
    start = len(site.said)
    return lambda: any(
        all(word in line for word in words) for said in site.said[start:] for line in said.splitlines()
    )


# Stores


def _leaves_the_facts(site, contents, unmounted=None, is_ledger_old=False):
    """Tell whether the ledger or a mounted store would still have every verdict, hold and event.

    Nothing could notice that both have gone back to the same earlier state.
    """
    if not (site.is_ledger_old or is_ledger_old):
        return True
    mounted = {s.name: contents[s.name] for s in site.stores if s.is_mounted and s is not unmounted}
    known = {key for key, _ in site.intact()} | site.lost_this_step
    return set(filter(is_bookkeeping, known)) <= {key for key, _ in site.intact(mounted or contents)}


def change(site, store, files):
    """Make `files` the contents of a store, if that is allowed. Return whether it was."""
    old, contents = site.contents[store.name], site.contents | {store.name: files}
    if files == old or not _leaves_the_facts(site, contents):
        return False
    changed = {key for key in old.keys() | files.keys() if old.get(key) != files.get(key)}
    for key in changed:
        store.write(key, files[key]) if key in files else store.delete(key)
    lost = {key for key, _ in site.intact() - site.intact(contents)}
    site.lost |= lost
    site.lost_this_step |= lost
    site.contents = contents
    site.changed_stores.add(store.name)
    site.forget_effects(lambda about: about in {(store.name, key) for key in changed})
    return True


def _kind_of(key):
    if key.startswith("_"):
        return {MARKER: "marker", "_holds": "hold file", "_audit": "audit file"}[key.partition("/")[0]]
    return "record" if is_bookkeeping(key) else "deposit file"


def _damage(site, verb, new_bytes):
    """Damage a few files of one store, as a failing disk or a careless command would."""
    store = _pick(site, (store for store in site.stores if store.is_mounted))
    for _ in range(site.dice.randint(1, MOST_FILES)):
        if store:
            _damage_one(site, store, verb, new_bytes)


def _damage_one(site, store, verb, new_bytes):
    files = dict(site.contents[store.name])
    by_kind = {kind: [] for kind in FILE_WEIGHTS}
    for key in sorted(files):
        if files[key] not in site.rotten:
            by_kind[_kind_of(key)].append(key)
    kind = _pick(
        site, (kind for kind, weight in FILE_WEIGHTS.items() if by_kind[kind] for _ in range(weight))
    )
    key, spares_last_copy = _pick(site, by_kind.get(kind, ())), site.dice.random() < 0.85
    if key is None:
        return
    good = files.pop(key)
    is_last_copy = all(other.get(key) != good for name, other in site.contents.items() if name != store.name)
    if is_last_copy and spares_last_copy:  # or little would be left to restore
        return
    if (bad := new_bytes(good)) is not None:
        site.rotten.add(bad)
        files[key] = bad
    if change(site, store, files):
        site.note(f"{key} is {verb} in {store.name}")
        is_named = _is_said(site, key)
        site.await_effect(
            f"{kind} {verb}",
            lambda: site.contents[store.name].get(key) not in (bad, None) or is_named(),
            about=(store.name, key),
        )


def rot_files(site):
    bit, is_cut = 1 << site.dice.randrange(8), site.dice.random() < 0.2

    def rot(data):
        at = _pick(site, range(len(data)))
        return data[:at] if is_cut else data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :]

    _damage(site, "rotten", rot)


def delete_files(site):
    _damage(site, "deleted", lambda data: None)


def _unmount(site, kind, instead):
    store = _pick(site, (store for store in site.stores if store.is_mounted and site.contents[store.name]))
    if store and _leaves_the_facts(site, site.contents, unmounted=store):
        site.note(f"{store.name}: {kind}")
        store.unmount(instead(store))
        site.configure_stores()
        site.forget_effects(lambda about: about == store.name)
        site.await_effect(kind, _is_said(site, f"store {store.name} failed"), about=store.name)
        site.repairs.append(partial(_mount, site, store))


def _mount(site, store):
    site.note(f"{store.name} is mounted again")
    store.mount()
    site.configure_stores()
    site.forget_effects(lambda about: about == store.name)


def unmount_a_store(site):
    _unmount(site, "store unmounted", lambda store: {})


def mount_a_foreign_store(site):
    def of_another_installation(_store):
        other = Side("agent", site.folder / "other-agent", {"openpgp": site.nodes[0].settings["openpgp"]})
        if not other.state_dir.exists():
            depositors = {"acme": {"inbox": "inbox", "signers": [site.keys.registry.key], "tlds": [TLD]}}
            other.configure(
                agent={"name": "Other", "state_dir": "state", "archive_dir": "archive"}, depositors=depositors
            )
            other.run(expect=None)
        return {path.name: path.read_bytes() for path in (other.folder / "archive").glob("*.json")}

    _unmount(site, "store swapped for another agent's", of_another_installation)


def _replace_store(site, kind, store, files):
    missing = {key for key in site.contents[store.name] if key not in files}
    if missing and change(site, store, files):
        site.note(f"{store.name}: {kind}")
        site.forget_effects(lambda about: about == store.name)
        is_reported = _is_said(site, f"store {store.name} failed")
        site.await_effect(
            kind, lambda: is_reported() or not missing.isdisjoint(site.contents[store.name]), about=store.name
        )


def swap_in_an_empty_store(site):
    store = _pick(site, (store for store in site.stores if store.is_mounted))
    if store and (len(site.stores) > 1 or site.dice.random() < 0.2):
        _replace_store(site, "store swapped for an empty one", store, {})


def swap_in_an_old_store(site):
    backup = _pick(site, site.backups["stores"]) or {}
    if store := _pick(site, (store for store in site.stores if store.is_mounted and store.name in backup)):
        _replace_store(site, "store swapped for its backup", store, dict(backup[store.name]))


def add_a_store(site):
    if len(site.stores) < MOST_STORES:
        older = {key for key, _ in site.intact() if key.endswith(".ryde")}
        store = site.add_store()
        site.note(f"{store.name} is added")
        site.await_effect("store added", lambda: not older.isdisjoint(site.contents[store.name]))


# State folders


def take_backups(site):
    """Back up both sides' state and the stores. This is no mishap, but later ones put these back."""
    number = len(site.diary)
    site.note(f"backup {number} is taken")
    for side in site.registry, *site.nodes:
        if side.state_dir.exists():
            shutil.copytree(side.state_dir, side.folder / f"backup{number}")
    if site.servers:
        site.servers.copy_database(site.database, f"{site.database}_{number}")
    for name, backup in ("registry", number), ("agent", number), ("stores", site.contents):
        site.backups[name] = [*site.backups[name], backup][-BACKUPS_KEPT:]


def _put_back(side, number):
    shutil.rmtree(side.state_dir, ignore_errors=True)
    if (backup := side.folder / f"backup{number}").exists():
        shutil.copytree(backup, side.state_dir)


def put_back_the_agents_state(site):
    number = _pick(site, site.backups["agent"])
    if not _leaves_the_facts(site, site.contents, is_ledger_old=True):
        return
    site.note(f"the agent's state is put back from backup {number}")
    for node in site.nodes:
        _put_back(node, number)
    if site.servers:
        site.servers.copy_database(f"{site.database}_{number}", site.database)
    site.is_ledger_old = True
    site.forget_effects(lambda about: about == "ledger")
    site.await_effect("agent's state put back", _is_said(site, "ledger was behind"), about="ledger")


def put_back_the_registrys_state(site):
    number = _pick(site, site.backups["registry"])
    site.note(f"the registry's state is put back from backup {number}")

    def accepted():
        return {d["name"] for d in site.statuses["registry"]["deposits"] if d["state"] == "accepted"}

    site.forget_effects(lambda about: about == "registry's ledger")
    known = accepted()
    _put_back(site.registry, number)
    site.read_status(site.registry)
    forgotten = known - accepted()
    site.await_effect("registry's state put back", lambda: forgotten & accepted(), about="registry's ledger")


# Keys


def _new_key(site, side, peer_home):
    """Make a key by the real clock, since one from the future would never be usable."""
    out = site.folder / f"key{len(site.diary)}.asc"
    key = side.command("new-key", "--algorithm", "ed25519", "--out", out).out.split()[-1]
    peer_home.keyring.import_public(out.read_bytes())
    site.note(f"the {side.name} has the new key {key}")
    return key


def _is_archived(site, text):
    return any(text.encode() in data for files in site.contents.values() for data in files.values())


def rotate_the_agents_key(site):
    if len(site.secret_keys) >= MOST_KEYS:
        return
    before = site.secret_key_files()
    key = _new_key(site, site.nodes[0], site.keys.registry)
    site.secret_keys.append(site.secret_key_files() - before)
    signers = site.registry.settings["destinations"]["escrow"]["receipt_signers"]
    site.world.destination(recipients=[key], receipt_signers=[*signers, key])
    site.configure_agent(openpgp={"key": key})
    listing = site.keys.registry.gpg("--with-colons", "--list-keys", key).decode()
    [subkey] = (line.split(":")[4] for line in listing.splitlines() if line.startswith("sub:"))
    site.await_effect("agent's key rotated", partial(_is_archived, site, subkey))


def rotate_the_registrys_key(site):
    """Half the time, nobody tells the agent until it refuses an upload."""
    signers = site.nodes[0].settings["depositors"]["acme"]["signers"]
    if len(signers) >= MOST_KEYS or site.registry.settings["openpgp"]["key"] not in signers:
        return
    key = _new_key(site, site.registry, site.keys.agent)
    site.registry.configure(openpgp={"key": key})
    if site.dice.random() < 0.5:
        site.configure_agent(depositors={"acme": {"signers": [*signers, key]}})
    site.await_effect("registry's key rotated", partial(_is_archived, site, key))


def drop_a_secret_key(site):
    files = _pick(site, (files for files in site.secret_keys if files <= site.secret_key_files()))
    if not files:
        return
    site.note(f"the agent's secret key {site.secret_keys.index(files) + 1} is dropped")
    backup = {path: path.read_bytes() for path in files}
    for path in files:
        path.unlink()

    def import_it():
        site.note("a dropped key is back")
        for path, data in backup.items():
            path.write_bytes(data)
        site.forget_effects(lambda about: about == "secret key")

    site.forget_effects(lambda about: about == "secret key")
    site.await_effect("secret key dropped", _is_said(site, "secret key"), about="secret key")
    site.repairs.append(import_it)


def upload_to_a_wrong_key(site):
    right = site.registry.settings["destinations"]["escrow"]["recipients"]
    site.note("the registry encrypts to a wrong key")
    site.world.destination(recipients=[site.keys.stranger.key])
    site.export_a_day()
    site.run(site.registry)
    site.world.destination(recipients=right)
    site.await_effect(
        "upload to a wrong key",
        partial(_has_incident, site, "undecryptable", str(site.today)),
        about=THIS_STEP,
    )


# Retention


def _stored_days(site):
    return {date.fromisoformat(key.split("/")[1][:10]) for key, _ in site.intact() if key.endswith(".ryde")}


def place_a_hold(site, first=None):
    """It has an effect once a later day that it does not cover has been pruned, and its own day has not."""
    oracle = site.oracle
    first = first or _pick(
        site, sorted(day for day in oracle.days_to_keep(site.now) if not oracle.is_held(day))
    )
    if first is None or len(oracle.holds) >= MOST_HOLDS:
        return
    last = first + timedelta(days=site.dice.choice([0, 0, 1]))
    arguments = "archive", "hold", TLD, "--reason", "an order", "--from", first, "--to", last
    if (placed := site.command(site.any_node(), *arguments)).status:
        return
    hold = placed.out.split()[-1]
    oracle.holds[hold] = first, last
    later = set()

    def has_outlived_a_later_day():
        stored = _stored_days(site)
        later.update(day for day in stored if day > last)
        pruned = {day for day in later - stored if not any(f"/{day}_" in key for key in site.lost)}
        return first in stored and bool(pruned)

    site.await_effect("hold placed", has_outlived_a_later_day, about=hold)


def lift_a_hold(site):
    """It has an effect once the held day, which had outlived its retention, is pruned."""
    oracle = site.oracle
    hold = _pick(site, (hold for hold, days in oracle.holds.items() if (site.today - days[0]).days > 2))
    if hold is None:
        return
    # A command that fails may have got as far as the record, so the promise ends when it is asked for.
    first, _ = oracle.holds.pop(hold)
    site.forget_effects(lambda about: about == hold)
    if (
        site.command(site.any_node(), "archive", "hold", TLD, "--reason", "closed", "--lift", hold).status
        == 0
    ):
        site.await_effect("hold lifted", _is_said(site, f"_{first}_", "expired"))


def prune(site):
    options = ["--trust-clock"] if site.dice.random() < 0.7 and not site.skew["agent"] else []
    before = site.intact()
    site.command(site.any_node(), "archive", "prune", *options)
    has_removed = bool(before - site.intact())
    site.await_effect("pruned by hand", lambda: has_removed, about=THIS_STEP)


def correct_an_old_full(site):
    """Change a value that the later deposits leave alone, or add an object, which spoils their counts."""
    oracle = site.oracle
    fulls = (
        day for day, export in oracle.exports.items() if export.chain == [day] and not export.breaks_chain
    )
    day = _pick(site, (day for day in fulls if day < site.today and day in oracle.promises))
    if day is None or not (xml := site.export_of(day)):
        return
    export = oracle.exports[day]
    number = len(export.corrections)
    old = (export.objects | export.corrections[-1])["IDN", "de"]
    if number == 1 and site.dice.random() < 0.5:
        kind, changes = "FULL corrected so that its DIFFs fail", {("IDN", "fr"): old.replace('"de"', '"fr"')}
        edit(xml, old, old + changes["IDN", "fr"])
        edit(xml, 'rdeIDN-1.0">2<', 'rdeIDN-1.0">3<')
        export.breaks_chain = True
        site.needs_full = site.needs_full or oracle.exports[site.today].chain[0] == day
    else:
        kind, changes = "FULL corrected", {("IDN", "de"): old.replace(".txt", f"{number}.txt")}
        edit(xml, old, changes["IDN", "de"])
    revision = number * REVISIONS_A_CORRECTION
    earlier = f' resend="{revision - REVISIONS_A_CORRECTION}"' if number > 1 else ""
    edit(xml, f'type="FULL"{earlier}', f'type="FULL" resend="{revision}"')
    export.corrections.append(changes)
    site.note(f"{kind}: {day}")
    site.await_effect(
        kind, lambda: any(accepted // REVISIONS_A_CORRECTION == number for accepted in oracle.promises[day])
    )


# Clocks and nodes


def shift_a_clock(site):
    """It has an effect if that side gives a deposit a new state, or opens an incident, by the wrong clock."""
    name, size = site.dice.choice(["agent", "agent", "registry"]), site.dice.choice(list(SKEWS))
    if site.skew[name]:
        return
    site.skew[name] = site.dice.choice(SKEWS[size])
    site.note(f"the {name}'s clock is off by {site.skew[name]} s")

    def facts():
        status = site.statuses[name]
        deposits = {(d["name"], d["state"]) for d in status["deposits"]}
        return deposits | {i["subject"] for i in status["incidents"] if i["kind"] in ("clock", "process")}

    def set_right():
        site.note(f"the {name}'s clock is right again")
        site.skew[name] = 0
        site.forget_effects(lambda about: about == f"{name}'s clock")

    before = facts()
    site.await_effect(f"{name}'s clock off by {size}", lambda: facts() - before, about=f"{name}'s clock")
    site.repairs.append(set_right)


def pause_a_node(site):
    """Stop one node with SIGSTOP while it receives a deposit. The other must alert, and do its work."""
    paused, other = site.dice.sample(site.nodes, 2)
    steps_to_go, is_killed = site.dice.randrange(30), site.dice.random() < 0.3
    site.export_a_day()
    site.run(site.registry)
    site.configure_agent(agent={"takeover_seconds": TAKEOVER_SECONDS})
    alerts = None

    def pause(process, step):
        nonlocal steps_to_go, alerts
        functions = {call.partition(":")[0] for call in step.calls}
        steps_to_go -= "intake.ingest" in functions
        is_due = steps_to_go < 0 or "receipts.issue_due" in functions
        if is_due and "daemon._serve" in functions and alerts is None:
            site.note(f"{paused.folder.name} is paused before {step.action} in {' '.join(step.calls[-4:])}")
            with launcher.stopped(process):
                _run_apart(site, other)
                site.read_status(other)
                alerts = site.alerts()
                if is_killed:
                    site.note("it is killed")
                    process.kill()

    status = _run_apart(site, paused, pause)
    site.configure_agent(agent={"takeover_seconds": None})
    site.read_status(other)
    if alerts is not None:
        assert status >= 0 or (is_killed and status == -signal.SIGKILL), (
            f"the paused node ended with {status}"
        )
        was_taken_over = "took the locks" in site.said[-2]
        assert ("agent", "RdexferNodeStuck") in alerts or was_taken_over, "a paused node raises no alert"
        site.await_effect("node paused", lambda: was_taken_over, about=THIS_STEP)


def _run_apart(site, node, at_step=None):
    """Run a node once, as a process of its own."""
    node.log.write_text("")
    with site.watching(node):
        arguments = "agent", "run", "--once", "--config", node.config
        started = launcher.launch(
            arguments, node.log, stepwise=bool(at_step), shift_seconds=site.shift_of(node)
        )
        status = launcher.finish(*started, at_step)
        site.said.append(node.log.read_text())
        site.note(f"  {node.folder.name}: agent run --once -> {status}", site.said[-1])
    assert status is not None, "a node hangs"
    assert "Traceback" not in site.said[-1]
    return status


# What goes on meanwhile


def deposit(site):
    site.export_a_day()
    site.carry()


def run_a_daemon(site):
    site.run(site.dice.choice([site.registry, site.any_node(), site.any_node()]))


def restore_a_day(site):
    """Before any daemon has seen the last mishap, which is when a wrong state is most likely."""
    if day := _pick(site, sorted(site.oracle.days_to_keep(site.now))):
        promises.restore(site, day)


def end_a_mishap(site):
    if repair := _pick(site, site.repairs):
        site.repairs.remove(repair)
        repair()


# How often each is chosen.
WEIGHTS = {
    rot_files: 16,
    delete_files: 11,
    unmount_a_store: 2,
    mount_a_foreign_store: 1,
    swap_in_an_empty_store: 1.5,
    swap_in_an_old_store: 1.5,
    add_a_store: 1,
    put_back_the_agents_state: 4,
    put_back_the_registrys_state: 1.5,
    rotate_the_agents_key: 1.5,
    rotate_the_registrys_key: 1,
    drop_a_secret_key: 2,
    upload_to_a_wrong_key: 1.5,
    place_a_hold: 4,
    lift_a_hold: 3,
    prune: 3,
    correct_an_old_full: 3,
    shift_a_clock: 4,
    deposit: 6,
    run_a_daemon: 2,
    restore_a_day: 3,
    take_backups: 2,
    end_a_mishap: 3,
}
CLUSTER_WEIGHTS = WEIGHTS | {pause_a_node: 1}
