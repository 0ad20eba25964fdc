"""A real OpenSSH server on loopback, and a proxy that cuts or stalls connections to it."""

import os
import pwd
import select
import signal
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

from rdexfer.config import Destination
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line
from tests.support import free_port, need, wait_for

HOST = "127.0.0.1"


def descendants(pid):
    """The processes below `pid`. sshd's sessions leave its process group, so a group signal misses them."""
    children = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parent = int(status.read_text().rpartition(")")[2].split()[1])
            children.setdefault(parent, []).append(int(status.parent.name))
    found = list(children.get(pid, []))
    for child in found:
        found += children.get(child, [])
    return found


def run_sftp(port, user, identity_file, known_hosts, *commands):
    """OpenSSH's own client, in batch mode."""
    options = [f"UserKnownHostsFile={known_hosts}", "IdentitiesOnly=yes", "IdentityAgent=none"]
    command = [need("sftp"), "-F", "none", "-b", "-", "-P", str(port), "-i", str(identity_file)]
    command += [f"-o{option}" for option in options] + [f"{user}@{HOST}"]
    return subprocess.run(command, input="\n".join(commands), text=True, capture_output=True, timeout=300)


class Sshd:
    """Lets the current user in with `identity_file`, for SFTP only, starting in `home`.

    `folder` takes its keys, config and log. `sftp_options` go to internal-sftp ("-P stat,rename");
    `config` is more sshd_config text, whose settings win. Use it in a `with`, or call start and stop.
    """

    def __init__(self, folder, *, home=None, sftp_options="", config="", port=None, wrapper=()):
        self.folder = Path(folder)
        self.home = Path(home or self.folder / "home")
        self.host = HOST
        self.port = port or free_port()
        self.user = pwd.getpwuid(os.getuid()).pw_name
        self.identity_file = self.folder / "id_ed25519"
        self.authorized_keys = self.folder / "authorized_keys"
        self.known_hosts = self.folder / "known_hosts"
        self.log = self.folder / "sshd.log"
        self.sftp_options = sftp_options
        self.config = config
        self._wrapper = wrapper  # a command that ends by executing sshd
        self._process = None
        self.folder.mkdir(parents=True, exist_ok=True)
        self.home.mkdir(parents=True, exist_ok=True)
        self.host_public_key = generate_ssh_key(self.folder / "host_key", "host")
        self.authorize(generate_ssh_key(self.identity_file, "client"))
        self.trust(self.port)

    def authorize(self, public_line):
        with self.authorized_keys.open("a") as file:
            print(public_line.strip(), file=file)

    def trust(self, port):
        """List the host key for another port too, such as a proxy's."""
        with self.known_hosts.open("a") as file:
            print(known_hosts_line(HOST, port, self.host_public_key), file=file)

    def destination(self, **settings):
        route = {"host": HOST, "port": self.port, "user": self.user, "recipients": ["0" * 40]}
        keys = {"identity_file": self.identity_file, "known_hosts": self.known_hosts}
        return Destination(**route | keys | settings)

    def _config_text(self):
        settings, match, blocks = self.config.partition("\nMatch ")
        return f"""{settings}
ListenAddress {HOST}:{self.port}
HostKey {self.folder}/host_key
AuthorizedKeysFile {self.authorized_keys}
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
DisableForwarding yes
MaxStartups 200
Subsystem sftp internal-sftp
ForceCommand internal-sftp -d {self.home} {self.sftp_options}
{match}{blocks}
"""

    def start(self):
        if os.getuid() == 0:
            Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)  # sshd's privilege separation folder
        config = self.folder / "sshd_config"
        config.write_text(self._config_text())
        self.log.write_text("")
        command = [*self._wrapper, need("sshd"), "-D", "-f", config, "-E", self.log]
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        wait_for(lambda: "Server listening" in self.log.read_text() or self._process.poll(), "sshd")
        assert self._process.poll() is None, self.log.read_text()
        return self

    def stop(self, signal_number=signal.SIGTERM):
        """End the server and its sessions."""
        process, self._process = self._process, None
        if process is None or process.poll() is not None:
            return
        process.send_signal(signal.SIGSTOP)  # so that it starts no session while we list them
        for pid in [*descendants(process.pid), process.pid]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal_number)
        process.send_signal(signal.SIGCONT)
        process.wait()

    def kill(self):
        self.stop(signal.SIGKILL)

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Proxy:
    """Forwards `port` to a server on loopback. Set the faults at any time; None turns one off.

    Each connection is closed once its client has sent `cut_after` bytes, or held open and silent
    from `stall_after` bytes on. `sent` and `received` count the clients' bytes; `faults` the faults.
    """

    def __init__(self, target_port, *, cut_after=None, stall_after=None):
        self.cut_after = cut_after
        self.stall_after = stall_after
        self.sent = self.received = self.faults = 0
        self._target = HOST, target_port
        self._server = socket.create_server((HOST, 0))
        self.port = self._server.getsockname()[1]
        self._stopping = threading.Event()
        self._threads = []

    def start(self):
        self._spawn(self._accept)
        return self

    def stop(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        self._server.close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def _spawn(self, work, *arguments):
        thread = threading.Thread(target=work, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _accept(self):
        while not self._stopping.is_set():
            if select.select([self._server], [], [], 0.05)[0]:
                self._spawn(self._forward, self._server.accept()[0])

    def _forward(self, client):
        with client, suppress(OSError), socket.create_connection(self._target, 30) as server:
            client.settimeout(30)
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sent = 0
            while self._may_go_on(sent):
                for source in select.select([client, server], [], [], 0.05)[0]:
                    if not (data := source.recv(65536)):
                        return
                    if source is client:
                        sent += len(data)
                        self.sent += len(data)
                    else:
                        self.received += len(data)
                    (server if source is client else client).sendall(data)

    def _may_go_on(self, sent):
        def reached(limit):
            return limit is not None and sent >= limit

        if reached(self.cut_after) or reached(self.stall_after):
            self.faults += 1
        while reached(self.stall_after) and not self._stopping.wait(0.05):
            pass
        return not (reached(self.cut_after) or self._stopping.is_set())
