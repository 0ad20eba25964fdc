"""The weekly thin file, from the registry's exports to the receiver."""

from datetime import UTC, date, datetime

import pytest

from rdexfer import clock
from rdexfer.reader.manifest import read_envelope
from tests.support.world import edit, rdexfer, spoil

R0, R1 = (f"example_2024-01-09_thin_S1_R{revision}" for revision in (0, 1))


@pytest.fixture
def bulk(world, keys, tmp_path, monkeypatch):
    """Set Tuesday as the thin day, and the clock to Wednesday the 10th. Gives the names sent so far."""
    set_day(monkeypatch, 10)
    folder = tmp_path / "bulk"
    world.registry.configure(
        destinations={"bulk": {"recipients": [keys.agent.key], "folder": folder}},
        tlds={"example": {"thin_destinations": ["bulk"], "thin_day": "tue"}},
    )
    return lambda: sorted(path.stem for path in folder.glob("*.ryde"))


def set_day(monkeypatch, day):
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, day, 12, tzinfo=UTC))


def contents(world, stem):
    return world.keys.agent.gpg("-d", world.folder / "bulk" / f"{stem}.ryde").decode()


def made(world):
    return sorted(path.name for path in (world.registry.state_dir / "thin").glob("*"))


def alerts(world):
    return {problem["alert"] for problem in world.registry.status()["attention"]}


def rename_registrar(full):
    edit(full, "<rdeRegistrar:name>", "<rdeRegistrar:name>Renamed ")


def test_it_follows_a_corrected_base_only_if_its_contents_change(world, bulk):
    full, _, tuesday, _ = world.days("FULL", "DIFF", "DIFF", "DIFF")
    world.registry.run()
    assert bulk() == [R0]
    assert "<rde:watermark>2024-01-09T00:00:00Z" in contents(world, R0) and "@" not in contents(world, R0)

    edit(full, "<rdeContact:email>", "<rdeContact:email>x")
    edit(tuesday, f'id="{read_envelope(tuesday).id}"', 'id="another"')
    world.registry.run(expect=None)
    assert (bulk(), world.registry.states()["09 diff R1"]) == ([R0], "delivered")

    rename_registrar(full)
    world.registry.run(expect=None)
    assert bulk() == [R0, R1] and "Renamed" in contents(world, R1)
    assert world.registry.actions().count("thin-made") == 2


def test_a_dry_run_foretells_the_resend_that_follows_a_correction(world, bulk):
    def foretold():
        return world.registry.command("registry", "run", "--dry-run", "--json").json["make_thin"]

    tuesday = [{"tld": "example", "date": "2024-01-09"}]
    [full] = world.days("FULL", start=date(2024, 1, 9))
    assert (foretold(), made(world)) == (tuesday, [])
    world.registry.run()
    edit(full, "<rdeContact:email>", "<rdeContact:email>x")
    assert foretold() == []
    rename_registrar(full)
    assert foretold() == tuesday
    world.registry.run()
    assert bulk() == [R0, R1]


def test_an_invalid_export_gives_none_and_alerts_until_it_is_corrected(world, bulk):
    world.registry.configure(defaults={"start": date(2024, 1, 7)})
    repair = spoil(world.days("FULL", "DIFF", "DIFF")[2])
    world.registry.run(expect=1)
    assert bulk() == [] and "RdexferThinFileMissed" in alerts(world)
    repair()
    world.registry.run()
    assert bulk() == [R0] and "RdexferThinFileMissed" not in alerts(world)


def test_a_correction_that_breaks_the_chain_is_reported(world, bulk):
    full, *_ = world.days("FULL", "DIFF", "DIFF")
    world.registry.run()
    intact = full.read_bytes()
    full.write_bytes(intact.replace(b">rar1<", b">other<"))  # the DIFFs still name it
    world.registry.run(expect=None)
    assert bulk() == [R0]
    assert any("cannot be made" in message for _, message in world.registry.incidents())
    full.write_bytes(intact)
    world.registry.run()
    assert (bulk(), world.registry.incidents()) == ([R0], [])


def test_only_the_current_week_is_made_and_kept(world, bulk, monkeypatch):
    days = world.staged(*["FULL"] * 17, domains=3)
    set_day(monkeypatch, 17)
    for export in days[2], days[9]:
        export.rename(world.export / export.name)
    world.registry.run()
    assert bulk() == ["example_2024-01-16_thin_S1_R0"]
    set_day(monkeypatch, 23)
    days[16].rename(world.export / days[16].name)
    world.registry.run()
    assert bulk()[1:] == ["example_2024-01-23_thin_S1_R0"]
    assert made(world) == [".example_2024-01-23_thin.json", "example_2024-01-23_thin.xml"]


def test_a_first_start_on_stale_exports_makes_none(world, bulk, monkeypatch):
    world.days("FULL", start=date(2024, 1, 9))
    set_day(monkeypatch, 16)
    world.registry.run()
    assert (bulk(), made(world)) == ([], [])


@pytest.mark.parametrize("own_comes_later", [False, True])
def test_the_registrys_own_file_wins(world, bulk, own_comes_later):
    world.registry.configure(registry={"thin_dir": "export/thin"})
    (world.export / "thin").mkdir()
    [full] = world.days("FULL", start=date(2024, 1, 9))
    if own_comes_later:
        world.registry.run()
    rdexfer("thin", full, "--out", world.export / "thin")
    [own] = (world.export / "thin").iterdir()
    edit(own, "<rdeRegistrar:name>", "<rdeRegistrar:name>Own ")
    world.registry.run()
    own.unlink()
    rename_registrar(full)
    world.registry.run()
    assert bulk() == ([R0, R1] if own_comes_later else [R0])
    assert "Own" in contents(world, bulk()[-1])


def test_tidying_keeps_the_chain_until_it_is_not_needed(world, bulk, monkeypatch):
    world.registry.configure(registry={"tidy_export": True})
    days = world.staged("FULL", *["DIFF"] * 3, *["FULL"] * 6, domains=5)

    def export(*numbers):
        for number in numbers:
            days[number].rename(world.export / days[number].name)
        world.carry()
        return sorted(int(path.name[16:18]) for path in world.export.iterdir())

    assert export(0, 1) == [7, 8]
    set_day(monkeypatch, 11)
    assert export(2, 3, 4) == [7, 8, 9, 11] and bulk() == [R0]
    set_day(monkeypatch, 16)
    assert export(9) == [16]


def test_the_agent_accepts_one_and_names_a_brda_upload(world, tmp_path):
    [full] = world.staged("FULL", start=date(2024, 1, 9))
    rdexfer("thin", full, "--out", tmp_path / "thin")
    [xml] = (tmp_path / "thin").iterdir()
    edit(xml, "</rdeDomain:roid>", "</rdeDomain:roid><rdeDomain:idnTableId>latin</rdeDomain:idnTableId>")
    world.send_as_others_do(xml, stem="example_2024-01-09_brda_S1_R0")
    assert f"it should be named {R0}.ryde" in world.agent.run(expect=1).err
    world.send_as_others_do(xml, stem=R0)
    world.agent.run()
    assert world.agent.states() == {"09 thin R0": "accepted"}
    assert world.agent.codes("09 thin R0") == {"RDE_CHECK_NOT_RUN"}
