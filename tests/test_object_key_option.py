"""`--key` and the setting `object_keys` reach the verifier."""

from unittest import mock

import pytest

from rdexfer.pipeline import verify_files
from tests.support.world import rdexfer


def test_the_option_overrides_the_setting_type_by_type(world):
    [xml] = world.staged("FULL")
    world.agent.configure(defaults={"object_keys": {"widget": "id", "gadget": "name"}})
    with mock.patch.object(verify_files, "examine", return_value=[]) as examine:
        world.agent.command("verify", xml, "--key", "widget=serial", "--key", "lock=domain")
    assert examine.call_args.args[2].object_keys == {"widget": "serial", "gadget": "name", "lock": "domain"}


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        (["widget"], "TYPE=PROPERTY"),
        (["=id"], "TYPE=PROPERTY"),
        (["a="], "TYPE=PROPERTY"),
        (["a=b", "a=c"], "two keys"),
    ],
)
def test_a_faulty_option_is_a_usage_error(keys, error):
    assert error in rdexfer("verify", __file__, *(f"--key={key}" for key in keys), expect=2).err


def test_an_empty_property_is_a_configuration_error(world):
    world.agent.configure(defaults={"object_keys": {"widget": ""}})
    assert "object_keys" in world.agent.command("verify", __file__, expect=2).err
