"""Real clients against the built-in listener, as `rdexfer init` sets it up."""

import random
import shutil
import subprocess
from contextlib import suppress

import pytest

from rdexfer.config import Depositor, load
from rdexfer.openpgp import KeyType
from rdexfer.provision.initial import init_agent
from rdexfer.transport.keys import known_hosts_line
from rdexfer.transport.sftp_server.listener import SftpListener
from tests.interop.clients import CLIENTS, KEY_TYPES, ClientFailed, Curl, Jsch, Rclone, Scp, Sftp
from tests.support import free_port, need, wait_for
from tests.support.sshd import HOST

DATA = random.Random(5).randbytes(700_001)
NAME = "example_2024-01-07_full_S1_R0.ryde"
# In CI, every client uploads, and these do everything.
CORE = (Scp, Curl)


def case(kind, *values):
    marks = () if kind in CORE else pytest.mark.interop
    return pytest.param(kind, *values, marks=marks, id="-".join([kind.__name__, *values]))


every_client = pytest.mark.parametrize("kind", [case(kind) for kind in CLIENTS])


class Site:
    """A listener whose depositor acme has a login key of each type."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.inbox, self.receipts = folder / "acme/inbox", folder / "acme/receipts"
        self.known_hosts, self.authorized_keys = folder / "known_hosts", folder / "authorized_keys"
        made = init_agent(
            folder, "Escrow", KeyType("ed25519"), host=None, port=self.port, listen=HOST, host_key=None
        )
        self.known_hosts.write_text(
            "".join(known_hosts_line(HOST, self.port, k) + "\n" for k in made.ssh_keys)
        )
        for key_type in KEY_TYPES:
            # The older libraries read only PEM, which has no form for Ed25519.
            form = [] if key_type == "ed25519" else ["-m", "PEM"]
            subprocess.run(
                [need("ssh-keygen"), "-qt", key_type, *form, "-N", "", "-f", folder / key_type], check=True
            )
        self.authorized_keys.write_text("".join((folder / f"{t}.pub").read_text() for t in KEY_TYPES))
        (folder / "home").mkdir()
        self.receipts.mkdir(parents=True)
        self.settings = load(made.config).listener
        acme = Depositor(
            inbox=self.inbox, signers=["0" * 40], tlds=["example"], authorized_keys=self.authorized_keys
        )
        self.depositors = {"acme": acme}

    def client(self, kind, key_type=None, user="acme"):
        key = self.folder / (key_type or kind.key_types[0])
        return kind(self.port, user, key, self.known_hosts, self.folder / "home")

    def stored(self):
        return {path.name: path.read_bytes() for path in self.inbox.iterdir()}


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("clients"))


@pytest.fixture
def site(shared_site):
    """The site with a new listener and an empty inbox."""
    shared_site.inbox.mkdir()
    shared_site.listener = SftpListener(shared_site.settings, shared_site.depositors)
    shared_site.listener.start()
    yield shared_site
    shared_site.listener.stop()
    shutil.rmtree(shared_site.inbox)


@pytest.fixture
def local(tmp_path):
    (tmp_path / NAME).write_bytes(DATA)
    return tmp_path / NAME


def failure(caplog):
    return wait_for(lambda: [line for line in caplog.messages if " failed at " in line], "the log line")[0]


@pytest.mark.parametrize("kind", CLIENTS)
def test_upload_into_the_login_folder(site, local, caplog, kind):
    site.client(kind).put(local, NAME)
    assert site.stored() == {NAME: DATA}
    site.listener.stop()
    assert caplog.messages == []


@pytest.mark.parametrize(("kind", "key_type"), [case(k, t) for k in CLIENTS for t in k.key_types])
def test_upload_into_the_inbox_with_each_type_of_key(site, local, kind, key_type):
    site.client(kind, key_type).put(local, f"inbox/{NAME}")
    assert site.stored() == {NAME: DATA}


@every_client
def test_a_shorter_file_replaces_a_longer_one(site, local, kind):
    (site.inbox / NAME).write_bytes(b"old" * len(DATA))
    site.client(kind).put(local, f"inbox/{NAME}")
    assert site.stored() == {NAME: DATA}


@pytest.mark.parametrize("kind", [case(kind) for kind in CLIENTS if kind.resume])
def test_resume_sends_only_the_rest(site, local, kind):
    start = b"s" * 300_001  # differs from the local file, so that starting over would show
    (site.inbox / NAME).write_bytes(start)
    site.client(kind).resume(local, f"inbox/{NAME}")
    assert site.stored() == {NAME: start + DATA[len(start) :]}


@every_client
def test_fetch_a_receipt(site, tmp_path, kind):
    (site.receipts / "receipt.json").write_bytes(DATA[:70_000])
    site.client(kind).get("receipts/receipt.json", tmp_path / "fetched")
    assert (tmp_path / "fetched").read_bytes() == DATA[:70_000]


@every_client
def test_a_subfolder_is_refused_and_logged(site, local, caplog, kind):
    with pytest.raises(ClientFailed):
        site.client(kind).put(local, f"example/{NAME}")
    assert "it must upload into the login folder or /inbox" in caplog.text
    assert site.stored() == {}


@every_client
def test_a_refused_login_is_logged(site, local, caplog, kind):
    with pytest.raises(ClientFailed):
        site.client(kind, user="stranger").put(local, NAME)
    for part in "stranger at 127.0.0.1 (SSH-2.0-", "at the login", "no such depositor", "offers publickey":
        assert part in failure(caplog)


def test_mirroring_into_the_login_folder_deletes_no_upload(site, local):
    (site.receipts / "receipt.json").write_bytes(b"receipt")
    (site.inbox / NAME).write_bytes(b"from before a restart")
    rclone = site.client(Rclone)
    for _ in range(2):
        with suppress(ClientFailed):  # it may not delete the receipt
            rclone.copy(local.parent, rclone.remote(""), "sync")
        assert site.stored() == {NAME: DATA}
    assert (site.receipts / "receipt.json").exists()


def test_jsch_with_an_rsa_key_is_logged_as_sha1(site, local, caplog):
    with pytest.raises(ClientFailed, match="Auth fail"):
        site.client(Jsch, "rsa").put(local, NAME)
    for part in "(SSH-2.0-JSCH-", "at the login", "ssh-rsa (it signs with SHA-1", "rsa-sha2-256":
        assert part in failure(caplog)


@pytest.mark.interop
@pytest.mark.parametrize(
    ("setting", "algorithm", "ours"),
    [
        ("kex", "diffie-hellman-group14-sha1", "ecdh-sha2-nistp256"),
        ("server_host_key", "ssh-rsa", "rsa-sha2-256"),
    ],
)
def test_jsch_that_offers_only_sha1_is_logged_with_both_offers(site, local, caplog, setting, algorithm, ours):
    with pytest.raises(ClientFailed):
        site.client(Jsch).call("put", local, NAME, f"{setting}={algorithm}")
    for part in "(SSH-2.0-JSCH-", "at the key exchange", f"client offers {algorithm}; rdexfer offers", ours:
        assert part in failure(caplog)


def test_the_login_folder_reaches_only_the_depositors_own_tlds(site, world, tmp_path):
    world.agent.configure(depositors={"acme": {"inbox": site.inbox}})
    world.agent.configure(
        depositors={"other": {"inbox": "other/inbox", "signers": [world.keys.registry.key], "tlds": ["test"]}}
    )
    for tld in "example", "test":
        [xml] = world.days("FULL", folder=tmp_path / tld, tld=tld)
        for path in world.send_as_others_do(xml):
            site.client(Sftp).put(path, ".")
    world.agent.run(expect=1)
    assert [path.name for path in world.archive.rglob("*.ryde")] == [NAME]
    assert world.agent.incidents() == [("refused", "RDE_TLD_NOT_PERMITTED")]
