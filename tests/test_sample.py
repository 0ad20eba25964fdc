"""The sample registry writes valid deposits of the state it says it has."""

import re
import zlib
from collections import Counter
from datetime import date

import pytest
from lxml import etree

from rdexfer.errors import ConfigError
from rdexfer.resources import resource_dir
from rdexfer.sample import SampleRegistry
from rdexfer.verify import verify_chain
from tests.rebuild.readback import read_counts, read_objects

both_models = pytest.mark.parametrize("model", ["xml", "csv"])
SHAPES = [{}, {"domains": 400}, {"contacts": 0}, {"hosts": 0}, {"domains": 0}, {"domains": 1, "hosts": 1}]


def week(registry, folder, change=0.3):
    yield registry.write(folder)
    for type in ("DIFF", "DIFF", "INCR", "DIFF", "INCR", "FULL"):
        registry.advance(change)
        yield registry.write(folder, type)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@both_models
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_deposits_are_valid_and_their_counts_true(tmp_path, model, shape):
    schema = etree.XMLSchema(file=resource_dir("schemas") / "all.xsd")
    registry = SampleRegistry("example", model=model, **shape)
    for xml in week(registry, tmp_path):
        schema.assertValid(etree.parse(xml))
        actual = Counter(kind.lower() for kind, _ in registry.objects() if kind != "policy")
        assert Counter({uri[3:-4].lower(): count for uri, count in read_counts(xml).items()}) == actual
        for file in etree.parse(xml).iterfind(".//{*}file"):
            assert zlib.crc32((tmp_path / file.text).read_bytes()) == int(file.get("cksum"), 16)
    assert read_objects(xml) == registry.objects()


@both_models
@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
def test_a_week_verifies_without_a_warning(tmp_path, model, shape):
    reports = verify_chain(list(week(SampleRegistry("example", model=model, **shape), tmp_path)))
    assert len(reports) == 7
    assert [found for report in reports for found in report.findings if found.severity != "info"] == []


def test_references_stay_sound():
    registry = SampleRegistry("example", domains=200)
    for _ in range(20):
        registry.advance(0.4)
        text = "".join(registry.objects().values())
        for user, target in [
            ("domain:hostObj", "rdeHost:name"),
            ("rdeDomain:(?:registrant|contact)", "rdeContact:id"),
            (r"\w+:(?:clID|crRr|upRr|reRr|acRr)", "rdeRegistrar:id"),
        ]:
            used, present = (set(re.findall(f"<{tag}[^>]*>([^<]+)", text)) for tag in (user, target))
            assert used and used <= present


@both_models
def test_the_seed_decides_every_byte(tmp_path, model):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        list(week(SampleRegistry("example", seed=seed, model=model), tmp_path / folder))
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")


@both_models
@pytest.mark.parametrize("type", ["FULL", "DIFF", "INCR"])
def test_writing_a_day_again_gives_the_same_bytes(tmp_path, model, type):
    registry = SampleRegistry("example", model=model)
    registry.write(tmp_path / "base")
    registry.advance(0.5)
    registry.write(tmp_path / "a", type)
    first = contents(tmp_path / "a")
    registry.write(tmp_path / "other", "FULL")
    registry.write(tmp_path / "a", type)
    assert contents(tmp_path / "a") == first


def test_each_deposit_names_its_base(tmp_path):
    registry = SampleRegistry("example")
    paths = list(week(registry, tmp_path))
    bases = [etree.parse(path).getroot().get("prevId") for path in paths]
    assert bases == [None, "20240107001", "20240108001", "20240107001", "20240110001", "20240107001", None]
    assert (paths[1].name, registry.day) == ("example_2024-01-08_diff.xml", date(2024, 1, 13))


@pytest.mark.parametrize("type", ["DIFF", "INCR"])
def test_changes_need_a_base(tmp_path, type):
    with pytest.raises(ConfigError, match="needs a base"):
        SampleRegistry("example").write(tmp_path, type)


def test_a_day_changes_about_the_fraction_asked_for_in_every_way(tmp_path):
    registry = SampleRegistry("example", domains=4000)
    registry.write(tmp_path)
    before = registry.objects()
    registry.advance(0.1)
    after = registry.objects()
    changed = {key for key in before | after if before.get(key) != after.get(key)}
    assert 0.08 < len(changed) / len(before) < 0.14
    deletes = etree.parse(registry.write(tmp_path, "DIFF")).find("{*}deletes")
    deleted = {("domain", name.text) for name in deletes.iterfind("{*}delete/{*}name")} & before.keys()
    assert deleted & after.keys() and deleted - after.keys() and after.keys() - before.keys()
    hosts = [key for key in changed & before.keys() & after.keys() if key[0] == "host"]
    assert any(before[key].split("roid")[0] != after[key].split("roid")[0] for key in hosts)
