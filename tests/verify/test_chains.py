"""RFC 8909 section 5.2: deposits applied one on another, and the layers that carry them between runs."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

from rdexfer.model.findings import Severity
from rdexfer.sample import SampleRegistry
from rdexfer.verify import DamagedLayer, Options, dataset, layer_is_usable, run, verify, verify_chain
from tests.verify import model as m
from tests.verify.model import contact, domain, edit, found, host, policy, registry, write

both_models = pytest.mark.parametrize("model", ["xml", "csv"])
KEYS = {"domain": "name", "host": "roid", "contact": "id", "registrar": "id", "nndn": "aName", "idn": "id"}


@pytest.fixture(params=["copied", "in its file"])
def either_way(request, monkeypatch):
    """A large FULL's layer is queried differently from a small one's."""
    if request.param == "in its file":
        monkeypatch.setattr(dataset, "MAX_COPIED_LAYER_BYTES", 0)


def without(objects, *kinds):
    return [o for o in objects if o["kind"] not in kinds]


def change(state, dice, serial):
    """A day in the life of a sound registry: names come and go, and hosts are renamed."""
    state = dict(state)

    def keys(kind):
        return [key for its, key in state if its == kind]

    for _ in range(dice.randrange(1, 8)):
        n = dice.randrange(5)
        used = {
            value
            for o in state.values()
            for value in (o.get("registrant"), *o.get("contact", ()), *o.get("hostObj", ()))
        }
        action = dice.choice(["domain", "domain", "contact", "host", "nndn", "drop", "drop"])
        if action == "domain":
            contacts = dice.choices(keys("contact"), k=3) if keys("contact") else [None]
            hosts = [state["host", roid]["name"] for roid in keys("host") if dice.random() < 0.3]
            state.pop(("nndn", f"d{n}.test"), None)
            state["domain", f"d{n}.test"] = domain(
                f"d{n}.test", registrant=contacts[0], contact=contacts[1:], hostObj=hosts
            )
        elif action == "contact":
            state["contact", f"con{n}"] = contact(f"con{n}", roid=f"C{next(serial)}-T")
        elif action == "host" and state.get(("host", f"H{n}-T"), {"name": ""})["name"] not in used:
            state["host", f"H{n}-T"] = host(f"ns{next(serial)}.test", f"H{n}-T")
        elif action == "nndn":
            state.pop(("domain", f"d{n}.test"), None)
            state["nndn", f"d{n}.test"] = m.nndn(f"d{n}.test")
        elif action == "drop":
            unused = [
                k
                for k, o in state.items()
                if k[0] != "registrar" and used.isdisjoint((k[1], o.get("name", "")))
            ]
            state.pop(dice.choice(unused or [None]), None)
    return state


def write_history(folder, seed, fault=None):
    """A FULL and four deposits on it. `fault` may change the last one's state."""
    dice, serial = random.Random(seed), iter(range(10**6))
    models = [["xml"], ["csv"], ["xml", "csv"]][seed % 3]
    state = {("registrar", "reg1"): m.registrar()}
    for _ in range(6):
        state = change(state, dice, serial)
    full, files = state, [write(folder, list(state.values()), dice.choice(models))]
    for day in range(1, 5):
        type = dice.choice(["DIFF", "DIFF", "INCR"])
        base, state = full if type == "INCR" else state, change(state, dice, serial)
        if fault and day == 4:
            state = fault(state)
        changed = [o for key, o in state.items() if base.get(key) != o]
        deletes = [
            (kind, "name", o["name"].upper())
            if kind == "host" and dice.random() < 0.5
            else (kind, KEYS[kind], key)
            for (kind, key), o in base.items()
            if (kind, key) not in state or (o != state[kind, key] and dice.random() < 0.3)
        ]
        total = list(state.values())
        files.append(
            write(folder, changed, dice.choice(models), type=type, day=day, deletes=deletes, total=total)
        )
    dice.shuffle(files)
    return files, state


@pytest.mark.parametrize("seed", range(6))
def test_a_random_history_passes(tmp_path, seed, either_way):
    files, state = write_history(tmp_path, seed)
    reports = verify_chain(files)
    assert [f for report in reports for f in report.findings if f.severity != "info"] == []
    assert [report.envelope.id for report in reports] == [f"id{day}" for day in range(5)]
    assert sum(reports[-1].counts.values()) == len(state)


@pytest.mark.parametrize("seed", range(6, 12))
def test_a_random_history_that_loses_a_contact_names_each_domain_that_uses_it(tmp_path, seed, either_way):
    def lose_a_registrant(state):
        used = [o["registrant"] for o in state.values() if o.get("registrant")]
        new = {} if used else {("domain", "new.test"): domain("new.test", registrant="gone")}
        return {key: o for key, o in state.items() if key[1] not in used[:1]} | new

    files, state = write_history(tmp_path, seed, lose_a_registrant)
    expected = [
        (code, f"domain {o['name']}")
        for o in state.values()
        for code, ids in (
            ("RDE_DOMAIN_HAS_INVALID_REGISTRANT", [o.get("registrant")]),
            ("RDE_DOMAIN_HAS_MISSING_CONTACT", o.get("contact", ())),
        )
        for id in ids
        if id and ("contact", id) not in state
    ]
    assert expected
    assert sorted(found(*files)) == sorted(expected)


@both_models
@pytest.mark.parametrize(
    "shape", [{}, {"contacts": 0, "hosts": 0}], ids=["thick", "thin with host attributes"]
)
def test_the_sample_registry_passes(tmp_path, model, shape):
    sample = SampleRegistry("example", domains=200, model=model, **shape)
    files = [sample.write(tmp_path)]
    for type in ("DIFF", "INCR", "DIFF"):
        sample.advance(0.2)
        files.append(sample.write(tmp_path, type))
    assert [report.findings for report in verify_chain(files)] == [[]] * 4


@both_models
def test_a_replaced_domain_loses_its_old_references(tmp_path, model, either_way):
    total = [*without(registry(), "contact", "domain"), domain()]
    diff = write(
        tmp_path,
        [domain("ONE.test")],
        model,
        type="DIFF",
        day=1,
        deletes=[("contact", "id", "con1")],
        total=total,
    )
    assert found(write(tmp_path, model=model), diff) == []


@both_models
@pytest.mark.parametrize("left_behind", [False, True])
def test_a_registrar_may_go_once_no_object_names_it(tmp_path, model, either_way, left_behind):
    def day(number, changed, **more):
        return write(tmp_path, changed, model, type="DIFF", day=number, total=total, **more)

    total = registry(m.registrar("reg2", "22"), domain("a.test", clID="reg2"), domain("b.test", crRr="reg2"))
    files = [write(tmp_path, total, model), day(1, [domain("a.test")])]
    total = registry(domain("a.test"), domain("b.test"))
    files.append(day(2, [] if left_behind else [domain("b.test")], deletes=[("registrar", "id", "reg2")]))
    assert found(*files) == [("RDE_DOMAIN_HAS_INVALID_CRRR", "domain b.test")] * left_behind


def test_a_registrar_deleted_by_gurid_is_missed(tmp_path, either_way):
    total = without(registry(), "registrar")
    diff = write(
        tmp_path, [], "csv", type="DIFF", day=1, deletes=[("registrar", "gurid", "011")], total=total
    )
    assert ("RDE_HOST_HAS_INVALID_CLID", "host ns1.one.test") in found(write(tmp_path, model="csv"), diff)


@both_models
def test_a_diff_is_checked_against_older_objects(tmp_path, model, either_way):
    new = [domain("blocked.test", roid="Donetest-T")]
    diff = write(tmp_path, new, model, type="DIFF", day=1, total=registry())
    assert found(write(tmp_path, model=model), diff) == [
        ("RDE_DOMAIN_HAS_NON_UNIQUE_ROID", "domain blocked.test"),
        ("RDE_NNDN_CONFLICTS_WITH_DOMAIN", "NNDN blocked.test"),
        ("RDE_OBJECT_COUNT_MISMATCH", m.URN.format("rdeDomain" if model == "xml" else "csvDomain")),
    ]


def test_a_diff_without_its_base_still_may_not_use_what_it_deletes(tmp_path):
    new = [domain(registrant="con1", contact=["con2"])]
    diff = write(tmp_path, new, type="DIFF", day=1, deletes=[("contact", "id", "con1")])
    assert found(diff) == [("RDE_DOMAIN_HAS_INVALID_REGISTRANT", "domain one.test")]


def test_diffs_without_their_full_must_still_follow_each_other(tmp_path):
    one, two, four = (write(tmp_path, type="DIFF", day=day) for day in (1, 2, 4))
    assert found(two, one) == []
    assert found(four, two, one) == [("RDE_CHAIN_BROKEN", "deposit")]


def test_a_chain_has_one_tld(tmp_path):
    other = edit(write(tmp_path, [m.registrar()], day=1), ">test<", ">other<")
    assert found(write(tmp_path), other) == [("RDE_CHAIN_BROKEN", "deposit")]


def test_a_policy_stays_in_force(tmp_path):
    one = write(tmp_path, [], type="DIFF", day=1, total=registry())
    two = write(tmp_path, [domain()], type="DIFF", day=2, total=registry())
    assert found(write(tmp_path, extra=policy()), one, two) == [
        ("RDE_POLICY_ELEMENT_MISSING", "domain one.test")
    ]


def test_a_new_policy_binds_older_objects_or_says_that_it_cannot(tmp_path):
    extra = policy("rdeDomain:upRr") + policy("rdeDomain:exDate")
    diff = write(tmp_path, [], type="DIFF", day=1, total=registry(), extra=extra)
    failed, not_run = verify_chain([write(tmp_path), diff])[1].findings
    assert (failed.code, failed.object) == ("RDE_POLICY_ELEMENT_MISSING", "domain one.test")
    assert (not_run.code, "exDate" in not_run.message) == ("RDE_CHECK_NOT_RUN", True)


@both_models
def test_a_layer_serves_without_its_deposit_and_holds_no_personal_data(tmp_path, model):
    (export := tmp_path / "[export]").mkdir()
    layer = tmp_path / "kind=*'s" / "full?"
    assert verify(write(export, model=model), Options(scratch=export), layer=layer).ok
    for file in export.iterdir():
        file.unlink()
    diff = write(
        export, [], model, type="DIFF", day=1, deletes=[("idn", "id", "de")], total=without(registry(), "idn")
    )
    findings = verify(diff, base=[layer]).findings
    assert [f.object for f in findings] == ["domain one.test", "NNDN blocked.test"]
    copy = tmp_path / "copy"
    copy.write_bytes(layer.read_bytes())
    stored = str(duckdb.connect().execute("FROM read_parquet(?)", [str(copy)]).fetchall())
    assert "con1" in stored
    assert not any(value in stored for value in m.PERSONAL)


def test_any_damage_to_a_layer_is_our_fault(tmp_path):
    layer, diff = tmp_path / "layer", write(tmp_path, type="DIFF", day=1)
    assert not layer_is_usable(layer)
    verify(write(tmp_path), layer=layer)
    assert layer_is_usable(layer)
    whole = layer.read_bytes()
    for position in range(0, len(whole), 17):
        for damaged in (
            whole[:position],
            whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :],
        ):
            layer.write_bytes(damaged)
            assert not layer_is_usable(layer)
    with pytest.raises(DamagedLayer) as raised:
        verify(diff, base=[layer])
    assert raised.value.path == layer


def test_severities_can_be_overridden_unless_checking_cannot_go_on(tmp_path):
    lenient = Options(
        severities=dict.fromkeys(("RDE_DOMAIN_HAS_INVALID_CLID", "RDE_XML_PARSE_ERROR"), Severity.WARNING)
    )
    deposit = write(tmp_path, registry(domain("two.test", clID="gone")))
    assert verify(deposit, lenient).ok
    assert not verify(edit(deposit, "</rde:deposit>", ""), lenient).ok


@both_models
def test_findings_are_capped_with_their_true_total(tmp_path, model):
    faulty = [domain(f"d{n}.test", clID="gone", crDate="2020-01-01T00:00:00") for n in range(50)]
    findings = m.problems(write(tmp_path, registry(*faulty), model), piece_bytes=3000)
    assert [(f.object, f.total) for f in findings] == [(f"domain d{n}.test", 50) for n in range(20)] * 2


def test_several_threads_verify_at_once(tmp_path):
    def check(n):
        (folder := tmp_path / str(n)).mkdir()
        return found(write(folder, registry(domain(f"d{n}.test", roid="bad")), ["xml", "csv"][n % 2]))

    with ThreadPoolExecutor(4) as pool:
        assert [name for [(_, name)] in pool.map(check, range(8))] == [f"domain d{n}.test" for n in range(8)]


def test_progress_comes_from_the_callers_thread_and_adds_up(tmp_path):
    calls = []
    deposit = write(tmp_path, model="csv")
    verify(deposit, progress=lambda done: calls.append((threading.current_thread(), done)))
    assert {thread for thread, _ in calls} == {threading.current_thread()}
    assert sum(done for _, done in calls) == sum(file.stat().st_size for file in tmp_path.iterdir())


def test_cancelling_stops_a_query_and_leaves_nothing(tmp_path, monkeypatch):
    started = threading.Event()

    def endless(self, _parquet):
        started.set()
        self.execute("SELECT sum(hash(range)) FROM range(10000000000000)")

    def cancel(_done):
        if started.is_set():
            raise KeyboardInterrupt

    monkeypatch.setattr(dataset.Dataset, "export", endless)
    monkeypatch.setattr(run, "PROGRESS_SECONDS", 0.02)
    deposit = write(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        verify(deposit, Options(scratch=tmp_path), layer=tmp_path / "layer", progress=cancel)
    assert list(tmp_path.iterdir()) == [deposit]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("verify")]
