import subprocess

import pytest

from rdexfer.errors import ConfigError
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line, ssh_fingerprint
from tests.support import need


def test_openssh_reads_our_key(tmp_path):
    path = tmp_path / "id.key"
    line = generate_ssh_key(path, "acme\nsecond line")
    assert (tmp_path / "id.key.pub").read_text().splitlines() == [line]
    assert path.stat().st_mode & 0o777 == 0o600
    assert subprocess.check_output([need("ssh-keygen"), "-yf", path], text=True).split() == line.split()[:2]
    assert ssh_fingerprint(line) in subprocess.check_output([need("ssh-keygen"), "-lf", path], text=True)
    assert known_hosts_line("Agent.example", 22, line).split() == ["agent.example", *line.split()[:2]]
    assert known_hosts_line("::1", 2222, line).startswith("[::1]:2222 ssh-ed25519 ")


@pytest.mark.parametrize(
    "line", ["", "ssh-ed25519", "ssh-ed25519 !!", "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAA", "x AAAA", "é é"]
)
def test_what_is_no_key(line):
    with pytest.raises(ConfigError, match="public key"):
        ssh_fingerprint(line)
