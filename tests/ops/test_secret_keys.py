"""A side's own key counts as usable only while its secret is in the keyring."""

import math

import pytest

from rdexfer import clock
from rdexfer.config import load_agent, load_registry
from rdexfer.service.keys_and_disks import KeyListing, read_machine


@pytest.mark.parametrize(("side", "load"), [("agent", load_agent), ("registry", load_registry)])
def test_a_deleted_secret_key_is_noticed_by_a_running_daemon(world, keys, side, load):
    home, party, listing = keys.new(), getattr(world, side), KeyListing()
    party.configure(openpgp={"home": home.path, "key": home.key})
    config = load(party.config)

    def own_expiries():
        return {end for pin, end in read_machine(config, listing).expiries.items() if pin.ours}

    assert own_expiries() == {math.inf}
    for path in home.path.glob("private-keys-v1.d/*"):
        path.unlink()
    assert own_expiries() == {0}
    assert "secret key is missing" in next(read_machine(config).problems(clock.now())).message
