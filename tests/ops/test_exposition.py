"""The text of a scrape, as prometheus_client's parser reads it."""

from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from rdexfer.service.keys_and_disks import Disk, Machine
from rdexfer.service.metrics import Scrape


def test_a_label_value_stays_text(world):
    path = '/a"} 1\nb\\n{é\\'
    with world.agent.context() as context:
        text = Scrape(context, Machine({}, [Disk(Path(path), 9, 100)]), healthy=True).text().decode()
    families = {family.name: family for family in text_string_to_metric_families(text)}
    [sample] = families["rdexfer_disk_free_bytes"].samples
    assert (sample.labels, sample.value) == ({"path": path}, 9)
