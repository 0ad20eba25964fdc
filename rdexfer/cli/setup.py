"""The commands `demo`, `init`, `trust`, `new-key` and `card`."""

import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import installed, options
from rdexfer.cli.root_tasks import OutputFile, ServiceStart
from rdexfer.errors import ConfigError

if TYPE_CHECKING:
    from rdexfer.openpgp import Key
    from rdexfer.provision.card import Card
    from rdexfer.provision.initial import Created

PORT = click.IntRange(1, 65535)
algorithm = click.option(
    "--algorithm",
    type=click.Choice(["rsa", "ed25519"]),
    default="rsa",
    show_default=True,
    help="The OpenPGP key's algorithm. RSA (3072 bits) is the most widely supported.",
)
key_version = click.option(
    "--key-version",
    type=click.Choice([4, 6]),
    default=4,
    show_default=True,
    help="The OpenPGP key's version. Version 6 (RFC 9580) needs the extra rfc9580, and GnuPG cannot read it.",
)
side_folder = click.argument("folder", metavar="[DIR]", type=options.FOLDER, required=False)
metrics = click.option(
    "--metrics",
    is_flag=True,
    help="Serve metrics and the status page on 127.0.0.1: port 9451 at a registry, 9452 at an agent.",
)


@click.command()
@click.option("--dir", "folder", type=options.FOLDER, help="Work in this new folder, and keep it.")
@click.option("--serve", is_flag=True, help="Keep both daemons and their status pages up until interrupted.")
def demo(folder: Path | None, serve: bool) -> None:
    """Carry a week of deposits between two daemons on this machine."""
    from rdexfer.demo.week import run_demo

    run_demo(folder, serve, click.echo)


@click.group()
def init() -> None:
    """Make the keys and the configuration of one side."""


@init.command("registry", short_help="Set up a registry.")
@side_folder
@click.option("--tld", "tlds", type=options.TLD, multiple=True, help="A TLD to deposit; repeat for more.")
@click.option("--name", type=options.LABEL, help="Our user name at the agent.  [default: the first TLD]")
@metrics
@algorithm
@key_version
def init_registry(
    folder: Path | None,
    tlds: tuple[str, ...],
    name: str | None,
    metrics: bool,
    algorithm: str,
    key_version: int,
) -> None:
    """Set up a registry in DIR, by default /var/lib/rdexfer/registry."""
    from rdexfer.openpgp import KeyType
    from rdexfer.provision import initial

    name = name or (tlds[0] if tlds else "registry")
    folder, key_type = _enter(folder, "registry"), KeyType(algorithm, key_version)
    created = initial.init_registry(folder, name, list(dict.fromkeys(tlds)), key_type, metrics=metrics)
    _print_next_steps(created, "registry", "agent", "SSH login key")
    if not tlds:
        click.echo('\nAdd a [tlds.NAME] table with destinations = ["escrow"] for each TLD.')


@init.command("agent", short_help="Set up an escrow agent.")
@side_folder
@click.option("--name", type=options.TEXT, default="Escrow agent", help="The agent's name in receipts.")
@click.option("--listen", metavar="ADDRESS", help="Turn the built-in SFTP listener on, at this address.")
@click.option("--host", help="The name under which registries reach the SFTP server.")
@click.option("--port", type=PORT, help="Its port.  [default: 2222 with --listen, else 22]")
@click.option("--ssh-key", type=options.FILE, help="OpenSSH's public host key, if that is the server.")
@metrics
@algorithm
@key_version
def init_agent(
    folder: Path | None,
    name: str,
    listen: str | None,
    host: str | None,
    port: int | None,
    ssh_key: Path | None,
    metrics: bool,
    algorithm: str,
    key_version: int,
) -> None:
    """Set up an escrow agent in DIR, by default /var/lib/rdexfer/agent."""
    from rdexfer.openpgp import KeyType
    from rdexfer.provision import initial

    if listen and ssh_key:
        raise click.UsageError("--listen makes its own host keys; leave out --ssh-key")
    port = port or (2222 if listen else 22)
    host_key = _public_key_line(ssh_key)
    created = initial.init_agent(
        _enter(folder, "agent"),
        name,
        KeyType(algorithm, key_version),
        host=host,
        port=port,
        listen=listen,
        host_key=host_key,
        metrics=metrics,
    )
    _print_next_steps(created, "agent", "registry", "SSH host key")


def _enter(folder: Path | None, side: str) -> Path:
    """Return the folder to set a side up in, after becoming its owner."""
    if folder is None:
        folder = installed.folder_of(side)
        if not os.path.isdir(folder):
            raise ConfigError(f"there is no {folder}, which the package makes; install that, or give DIR")
        if not os.access(folder, os.W_OK):
            raise ConfigError(f"this user cannot write to {folder}; run this as root, or give DIR")
    folder = folder.absolute()
    options.require_owner(folder)
    return folder


def _public_key_line(path: Path | None) -> str | None:
    """Return the public key in the file of --ssh-key, if that was given."""
    from rdexfer.transport.keys import read_public_key

    return read_public_key(path) if path else None


def _print_next_steps(created: "Created", side: str, other: str, ssh_role: str) -> None:
    """Print what `init` made, and the steps of the key exchange with the other side."""
    from rdexfer.cli.output import say
    from rdexfer.transport.keys import ssh_fingerprint

    say(f"Configuration:        {created.config}")
    say(f"OpenPGP fingerprint:  {created.fingerprint}")
    for ssh_key in created.ssh_keys:
        say(f"{ssh_role + ':':21} {ssh_fingerprint(ssh_key)}")
        say(f"{'':21} {ssh_key}")
    say()
    is_service = _is_units_config(created.config, side)
    is_only_side = (
        is_service and installed.installed_sides() == [side] and installed.VARIABLE not in os.environ
    )
    config = "" if is_only_side else f" --config {shlex.quote(str(created.config))}"
    say(f"1. Send {created.card} to the {other} ({created.public_key} if it does not run rdexfer),")
    say("   and confirm the fingerprint by telephone.")
    if is_service:
        say(f"2. Import the {other}'s card, and start the service:")
        say(f"     rdexfer trust {other}.card --start{config}")
    else:
        say(f"2. Import the {other}'s card, and run the daemon:")
        say(f"     rdexfer trust {other}.card{config}")
        say(f"     rdexfer {side} run{config}")
    say("3. Back up the secret keys, and keep the file on another machine:")
    say(f"     rdexfer backup --out {side}-backup.tar{config}")


def _is_units_config(path: Path, side: str) -> bool:
    """Tell whether `path` is the file that the side's systemd unit reads."""
    return os.path.realpath(path) == os.path.realpath(installed.config_of(side))


@click.command()
@click.argument("material", metavar="FILE", type=options.FILE)
@options.config
@click.option(
    "--fingerprint", type=options.FINGERPRINT, help="As confirmed with the other side; else you are asked."
)
@click.option(
    "--name", type=options.LABEL, help="The name of the destination or depositor in the configuration."
)
@click.option(
    "--ssh-key", type=options.FILE, help="The agent's public host key, or the registry's login key."
)
@click.option(
    "--tld",
    "tlds",
    type=options.TLD,
    multiple=True,
    help="At the agent: a TLD to add to those it may deposit.",
)
@click.option("--inbox", type=options.TEXT, help="At the agent: its inbox folder.")
@click.option("--host", help="At the registry: the agent's SFTP server.")
@click.option("--port", type=PORT, help="At the registry: its port.")
@click.option("--user", type=options.TEXT, help="At the registry: our user name there.")
@click.option("--remote-dir", type=options.TEXT, help="At the registry: the folder to upload to.")
@click.option(
    "--start",
    is_flag=True,
    callback=lambda _context, _parameter, is_given: ServiceStart() if is_given else None,
    help="Then enable the systemd service and start it, or reload it if it is running.",
)
def trust(
    material: Path,
    path: Path,
    fingerprint: str | None,
    ssh_key: Path | None,
    start: ServiceStart | None,
    **details: Any,
) -> None:
    """Import the other side's card, or its OpenPGP public key.

    For a depositor or destination that is already there, the options change its settings.
    """
    from rdexfer.cli.output import say
    from rdexfer.config.loading import load_without_tlds
    from rdexfer.provision import trust as trusting

    def confirm(key: "Key", card: "Card") -> None:
        say(f"{key.user_id}{', for ' + ', '.join(card.tlds) if card.tlds else ''}")
        say(f"OpenPGP fingerprint: {key.fingerprint}")
        if fingerprint is None:
            if not sys.stdin.isatty():
                raise ConfigError("confirm this fingerprint with its owner, and give it with --fingerprint")
            if not click.confirm("Has its owner confirmed this fingerprint, by telephone or in person?"):
                raise ConfigError("nothing was imported")
        elif fingerprint != key.fingerprint:
            raise ConfigError(
                f"{material} holds the key {key.fingerprint}, not {fingerprint}; nothing was imported"
            )

    side = load_without_tlds(path).side
    if start and not _is_units_config(path, side):
        raise ConfigError(f"--start runs the service, which reads {installed.config_of(side)} and not {path}")
    for step in trusting.trust(
        path, material, trusting.Details(ssh_key=_public_key_line(ssh_key), **details), confirm
    ):
        say(f"- {step}")
    if start:
        start.start(side)
        say(f"- the service rdexfer-{side} is enabled and running")


@click.command("new-key")
@options.config
@click.option(
    "--out", type=options.output_file(overwrite=False), required=True, help="Where to write the public key."
)
@algorithm
@key_version
def new_key(path: Path, out: OutputFile, algorithm: str, key_version: int) -> None:
    """Make another OpenPGP key, for a change of keys. The configuration is not changed."""
    from rdexfer.config import load
    from rdexfer.openpgp import KeyType, open_engine

    config = load(path)
    keyring = open_engine(config.openpgp).keyring
    current = keyring.keys().get(config.openpgp.key)
    user_id = current.user_id if current else f"rdexfer {config.side}"
    made = []

    def public_key() -> Iterator[bytes]:  # runs once the file is open, so that a bad --out makes no key
        made.append(keyring.generate(user_id, KeyType(algorithm, key_version)))
        yield keyring.export(made[0])

    out.write(public_key())
    click.echo(made[0])


@click.command()
@options.config
@click.option("--out", type=options.output_file(), help="Also write the card to this file.")
@click.option("--name", type=options.LABEL, help="At the registry: our user name at the agent.")
@click.option("--host", help="At the agent: the name under which registries reach the SFTP server.")
@click.option("--port", type=PORT, help="At the agent: its port.")
@click.option("--ssh-key", type=options.FILE, help="A public SSH key to use in place of the configured one.")
def card(path: Path, out: OutputFile | None, ssh_key: Path | None, **details: Any) -> None:
    """Write this side's card again, after a change of keys.

    The card and the .asc file beside the configuration are replaced. The name, host and port stay as
    on the earlier card, unless you give them.
    """
    from rdexfer.cli.output import say, warn
    from rdexfer.config import load
    from rdexfer.provision.initial import write_card
    from rdexfer.provision.new_card import current_card
    from rdexfer.provision.trust import Details
    from rdexfer.transport.keys import ssh_fingerprint

    config = load(path)
    public = current_card(config, path.parent, Details(ssh_key=_public_key_line(ssh_key), **details))
    card_file, key_file = write_card(config.openpgp, path.parent, public)
    if out is not None:
        out.write([card_file.read_bytes()])
    say(f"Card:                 {out or card_file}")
    say(f"Public key:           {key_file}")
    say(f"OpenPGP fingerprint:  {config.openpgp.key}")
    if public.ssh_key:
        say(f"SSH key:              {ssh_fingerprint(public.ssh_key)}")
    if public.host:
        say(f"Server:               {public.host} port {public.port}")
    elif config.side == "agent":
        warn("the card names no server; --host adds one")


COMMANDS = (demo, init, trust, new_key, card)
