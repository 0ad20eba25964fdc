"""Pushing to real OpenSSH servers, good and bad, and to several destinations."""

import socket
from datetime import timedelta

import pytest

from rdexfer import clock
from rdexfer.service.jobs import backoff_seconds
from tests.support import free_port, wait_for
from tests.support.sshd import Proxy, Sshd


@pytest.fixture
def sshd(world, tmp_path):
    with Sshd(tmp_path / "sshd", home=world.inbox.parent) as server:
        world.use_sshd(server)
        yield server


def delivered(world):
    return [
        (d["destination"], d["name"])
        for d in world.registry.status()["deposits"]
        if d["state"] == "delivered"
    ]


def test_a_backlog_waits_out_an_outage_and_goes_oldest_first(world, sshd):
    sshd.stop()
    for number, xml in enumerate(world.days("FULL", "DIFF", "DIFF")):
        xml.rename(world.export / f"{9 - number}.xml")
    world.registry.run(expect=3)
    assert set(world.registry.states().values()) == {"sealed"}
    world.registry.start()
    wait_for(lambda: world.registry.status()["incidents"][0]["attempts"] >= 3, "retries after a restart")
    sshd.start()
    wait_for(lambda: len(delivered(world)) == 3 and not world.registry.incidents(), "the backlog")
    order = sorted(world.inbox.iterdir(), key=lambda path: (path.stat().st_ctime_ns, path.name))
    assert [path.name[16:18] + path.suffix for path in order] == [
        d + e for d in ("07", "08", "09") for e in (".ryde", ".sig")
    ]


@pytest.mark.parametrize("peer", ["generic", "rdexfer"])
@pytest.mark.parametrize("trouble", ["cut_after", "stall_after"])
def test_an_interrupted_upload_is_retried_with_the_same_bytes_and_revision(world, sshd, peer, trouble):
    world.days("FULL", domains=3000)
    with Proxy(sshd.port, **{trouble: 300_000}) as proxy:
        sshd.trust(proxy.port)
        world.destination(port=proxy.port, peer=peer, stall_seconds=1)
        world.registry.run(expect=3)
    [sealed] = world.registry.status()["deposits"]
    assert sealed["state"] == "sealed"
    world.agent.run()

    world.destination(port=sshd.port, stall_seconds=60)
    world.carry()
    [archived] = world.agent.status()["deposits"]
    assert (archived["state"], archived["revision"], archived["files"][:2]) == (
        "accepted",
        0,
        sealed["files"],
    )
    assert (list(world.inbox.iterdir()), world.agent.incidents()) == ([], [])


def test_nothing_is_sent_to_a_server_with_another_host_key(world, sshd, tmp_path):
    world.destination(known_hosts=Sshd(tmp_path / "other", port=sshd.port).known_hosts)
    world.days("FULL")
    assert "host key" in world.registry.run(expect=3).err
    assert list(world.inbox.iterdir()) == []


def test_a_server_that_allows_little_more_than_writing(world, tmp_path):
    forbidden = "-P stat,lstat,fstat,rename,posix-rename,opendir,readdir,read,remove,mkdir,setstat"
    with Sshd(tmp_path / "sshd", home=world.inbox.parent, sftp_options=forbidden) as sshd:
        world.use_sshd(sshd, peer="generic", split_bytes=2048)
        world.days("FULL")
        world.carry()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_the_minimum_gap_is_stored(world, monkeypatch):
    world.destination(min_gap_seconds=7200)
    world.days("FULL", "DIFF")
    for _ in range(2):
        world.registry.run()
        assert list(world.registry.states().values()) == ["delivered", "sealed"]
    later = clock.now() + timedelta(seconds=7201)
    monkeypatch.setattr(clock, "now", lambda: later)
    world.registry.run()
    assert len(delivered(world)) == 2


def test_a_destination_that_hangs_delays_no_other_and_a_stop_is_clean(world, sshd, keys):
    with socket.create_server(("127.0.0.1", free_port())) as silent:
        sshd.trust(port := silent.getsockname()[1])
        slow = world.registry.settings["destinations"]["escrow"] | {"port": port, "connect_seconds": 3600}
        world.registry.configure(
            destinations={"slow": slow}, tlds={"example": {"destinations": ["slow", "escrow"]}}
        )
        world.days("FULL", "DIFF")
        world.registry.start()
        wait_for(lambda: [to for to, _ in delivered(world)] == ["escrow"] * 2, "the other destination")
        assert world.registry.stop() == 0
    assert world.registry.incidents() == []


def test_each_destination_and_thin_exports_have_their_own_counter(world, keys, tmp_path):
    folders = {
        name: {"recipients": [keys.agent.key], "folder": tmp_path / name} for name in ("second", "brda")
    }
    world.registry.configure(
        registry={"thin_dir": "export/thin"},
        destinations=folders,
        tlds={"example": {"destinations": ["escrow", "second"], "thin_destinations": ["brda"]}},
    )
    world.days("FULL")
    world.days("FULL", folder=world.export / "thin", contacts=0)
    world.registry.run()
    world.registry.command("registry", "resend", "example", "2024-01-07", "--destination", "second")
    world.registry.run()
    assert sorted((to, name[19:]) for to, name in delivered(world)) == [
        ("brda", "thin_S1_R0"),
        ("escrow", "full_S1_R0"),
        ("second", "full_S1_R0"),
        ("second", "full_S1_R1"),
    ]
    assert sorted(path.name[19:] for path in (tmp_path / "brda").iterdir()) == [
        "thin_S1_R0.ryde",
        "thin_S1_R0.sig",
    ]


def test_backoff_doubles_with_jitter_up_to_its_ceiling():
    for failures, ceiling in (1, 5), (2, 10), (5, 80), (10_000, 600):
        waits = {backoff_seconds(failures, 5, 600) for _ in range(50)}
        assert len(waits) > 1
        assert ceiling / 2 <= min(waits) <= max(waits) <= ceiling
