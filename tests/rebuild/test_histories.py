"""The rebuild of each day is the model registry's state on that day."""

import random
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdexfer.rebuild import position_index, rebuild
from rdexfer.sample import SampleRegistry
from rdexfer.verify import verify
from tests.rebuild.deposits import respell
from tests.rebuild.readback import read_counts, read_objects

both_models = pytest.mark.parametrize("model", ["xml", "csv"])
days = st.tuples(st.sampled_from(["DIFF", "DIFF", "INCR", "FULL", None]), st.sampled_from([0.4, 0.9, 0.1, 0]))


@both_models
@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([{}, {"hosts": 30}, {"contacts": 0}, {"hosts": 0}, {"domains": 2}]),
    history=st.lists(days, min_size=3, max_size=6),
    respelled=st.booleans(),
)
def test_each_day_is_restored_object_by_object(model, seed, shape, history, respelled):
    registry, dice, files = (
        SampleRegistry("example", seed=seed, model=model, **shape),
        random.Random(seed),
        [],
    )
    with tempfile.TemporaryDirectory() as folder:
        for type, change in [("FULL", 0), *history]:
            registry.advance(change)
            if type is None:  # a day without a deposit
                continue
            files.append(registry.write(Path(folder), type))
            counts = read_counts(files[-1])
            if respelled:
                respell(files[-1], dice)
            result = rebuild(dice.sample(files, len(files)), Path(folder, str(registry.day)))
            assert read_objects(result.xml) == registry.objects()
            assert (read_counts(result.xml), result.warnings) == (counts, ())
            assert (result.envelope.type, result.envelope.watermark.date()) == ("FULL", registry.day)
            assert [found for found in verify(result.xml).findings if found.severity != "info"] == []


@both_models
def test_deposits_of_many_pieces_with_more_changes_than_fit_in_memory(tmp_path, monkeypatch, model):
    monkeypatch.setattr(position_index, "MAX_VALUES_IN_MEMORY", 100)
    registry = SampleRegistry("example", domains=3000, model=model)
    files = [registry.write(tmp_path / "in")]
    for _ in range(2):
        registry.advance(0.7)
        files.append(registry.write(tmp_path / "in", "DIFF"))
    done = []
    result = rebuild(files, tmp_path / "out", progress=done.append)
    assert read_objects(result.xml) == registry.objects()
    assert sum(done) == sum(path.stat().st_size for path in (tmp_path / "in").iterdir())


def test_a_registry_that_changes_model_is_restored_in_both(tmp_path):
    as_xml, as_csv = (SampleRegistry("example", model=model) for model in ("xml", "csv"))
    full = as_xml.write(tmp_path / "xml")
    as_csv.write(tmp_path / "csv")
    as_xml.advance(0.3)
    as_csv.advance(0.3)
    diff = as_csv.write(tmp_path / "csv", "DIFF")
    result = rebuild([full, diff], tmp_path / "out")
    assert read_objects(result.xml) == as_xml.objects() | read_objects(diff)
    assert all(count for uri, count in result.counts.items() if "Domain" in uri)
    assert verify(result.xml).ok and result.warnings == ()
