"""Two hosts in network namespaces of their own, with a link between them that can be cut or delayed."""

import json
import os
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rdexfer.transport.keys import generate_ssh_key, known_hosts_line
from tests.support import missing, need, wait_for

NAMESPACES = "support for network namespaces (they need root)"
DEVICE = "wire0"
LISTENER_PORT = 2222  # nothing else listens in the agent's namespace
PARTITION = """
table inet partition {{
    quota spent {{ over {after_bytes} bytes; }}
    chain incoming {{ type filter hook input priority 0; iifname {device} quota name spent drop; }}
    chain outgoing {{ type filter hook output priority 0; oifname {device} quota name spent drop; }}
}}
"""


class Host:
    """A network namespace with one address. A command that starts with `wrapper` runs in it."""

    def __init__(self, address, stack):
        self.address = address
        self._stack = stack
        # The namespace has no name, so the kernel removes it with its last process. This one ends
        # when its input is closed, which also happens if the test is killed.
        command = need("unshare"), "--net", "sh", "-c", "echo ready; exec cat"
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        if not holder.stdout.readline():
            missing(NAMESPACES)
        self.pid = holder.pid
        self.wrapper = need("nsenter"), f"--net=/proc/{self.pid}/ns/net"

    def run(self, tool, *arguments, input=None):
        """Run a tool in the namespace, and return its output."""
        command = *self.wrapper, need(tool), *map(str, arguments)
        done = subprocess.run(command, input=input, text=True, capture_output=True, timeout=60)
        assert done.returncode == 0, f"{command}: {done.stderr}"
        return done.stdout

    def start(self, tool, *arguments):
        """Start a tool that runs as long as the network does."""
        command = *self.wrapper, need(tool), *map(str, arguments)
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)


class Network:
    """A registry's host and an agent's. Each can reach only the other. Use it in a `with`.

    The link is a veth pair. With `round_trip_ms` it is VDE's wirefilter, which needs no netem in the kernel.
    """

    def __init__(self, round_trip_ms=0):
        self._round_trip_ms = round_trip_ms

    def __enter__(self):
        if os.geteuid() != 0:
            missing(NAMESPACES)
        with ExitStack() as stack:
            # Addresses that are reserved for documentation (RFC 5737).
            self.registry, self.agent = self._hosts = Host("192.0.2.1", stack), Host("192.0.2.2", stack)
            if self._round_trip_ms:
                self._join_with_delay(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "hub")
            else:
                peer = "peer", "name", DEVICE, "netns", self.agent.pid
                self.registry.run("ip", "link", "add", "name", DEVICE, "type", "veth", *peer)
            for host in self._hosts:
                host.run("ip", "address", "add", f"{host.address}/30", "dev", DEVICE)
                for device in "lo", DEVICE:
                    host.run("ip", "link", "set", "dev", device, "up")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _join_with_delay(self, hub):
        for host in self._hosts:
            host.run("ip", "tuntap", "add", "mode", "tap", "name", DEVICE)
            # Room for a whole TCP window, so that a burst waits instead of being dropped.
            host.run("ip", "link", "set", "dev", DEVICE, "txqueuelen", 10_000)
        self.registry.start("vde_switch", "--hub", "--tap", DEVICE, "--sock", hub)
        wait_for((hub / "ctl").exists, "vde_switch")
        self.agent.start("wirefilter", "-v", f"{hub}:tap://{DEVICE}", "-d", self._round_trip_ms / 2)

    def bytes_to_agent(self):
        """Return how many bytes the registry's host has put on the link."""
        [link] = json.loads(self.registry.run("ip", "-json", "-statistics", "link", "show", "dev", DEVICE))
        return link["stats64"]["tx"]["bytes"]

    @contextmanager
    def partitioned(self, after_bytes):
        """Let `after_bytes` cross the link, then drop every packet, either way, until the block ends."""
        self.agent.run("nft", "-f", "-", input=PARTITION.format(after_bytes=after_bytes, device=DEVICE))
        try:
            yield
        finally:
            self.agent.run("nft", "delete", "table", "inet", "partition")

    def use_listener(self, world, **settings):
        """Route the world's deposits over the link to the agent's listener, and return that destination."""
        host_key, identity = world.agent.folder / "host_key", world.registry.folder / "id_ed25519"
        authorized, known_hosts = world.agent.folder / "acme.pub", world.registry.folder / "known_hosts"
        address = self.agent.address
        authorized.write_text(generate_ssh_key(identity, "registry"))
        known_hosts.write_text(known_hosts_line(address, LISTENER_PORT, generate_ssh_key(host_key, "agent")))
        world.agent.configure(
            listener={"address": address, "port": LISTENER_PORT, "host_key_file": host_key},
            depositors={"acme": {"authorized_keys": authorized}},
        )
        route = {"host": address, "port": LISTENER_PORT, "user": "acme", "remote_dir": "inbox"}
        route |= {"identity_file": identity, "known_hosts": known_hosts}
        world.destination(**route, folder=None, **settings)
        return route
