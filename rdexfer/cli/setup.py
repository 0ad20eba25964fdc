"""The commands `demo`, `init`, `trust` and `new-key`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import options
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


@init.command("registry")
@click.argument("folder", metavar="DIR", type=options.FOLDER)
@click.option("--tld", "tlds", type=options.TLD, multiple=True, help="A TLD to deposit; repeat for more.")
@click.option("--name", type=options.LABEL, help="Our user name at the agent.  [default: the first TLD]")
@algorithm
@key_version
def init_registry(
    folder: Path, tlds: tuple[str, ...], name: str | None, algorithm: str, key_version: int
) -> None:
    """Set up a registry in DIR."""
    from rdexfer.openpgp import KeyType
    from rdexfer.provision import initial

    name = name or (tlds[0] if tlds else "registry")
    _print_next_steps(
        initial.init_registry(folder, name, list(dict.fromkeys(tlds)), KeyType(algorithm, key_version)),
        "agent",
        "SSH login key",
    )
    if not tlds:
        click.echo('\nAdd a [tlds.NAME] table with destinations = ["escrow"] for each TLD.')


@init.command("agent")
@click.argument("folder", metavar="DIR", type=options.FOLDER)
@click.option("--name", type=options.TEXT, default="Escrow agent", help="The agent's name in receipts.")
@click.option("--listen", metavar="ADDRESS", help="Turn the built-in SFTP listener on, at this address.")
@click.option("--host", help="The name under which registries reach the SFTP server.")
@click.option("--port", type=PORT, help="Its port.  [default: 2222 with --listen, else 22]")
@click.option("--ssh-key", type=options.FILE, help="OpenSSH's public host key, if that is the server.")
@algorithm
@key_version
def init_agent(
    folder: Path,
    name: str,
    listen: str | None,
    host: str | None,
    port: int | None,
    ssh_key: Path | None,
    algorithm: str,
    key_version: int,
) -> None:
    """Set up an escrow agent in DIR."""
    from rdexfer.openpgp import KeyType
    from rdexfer.provision import initial

    if listen and ssh_key:
        raise click.UsageError("--listen makes its own host keys; leave out --ssh-key")
    port = port or (2222 if listen else 22)
    created = initial.init_agent(
        folder,
        name,
        KeyType(algorithm, key_version),
        host=host,
        port=port,
        listen=listen,
        host_key=_public_key_line(ssh_key),
    )
    _print_next_steps(created, "registry", "SSH host key")


def _public_key_line(path: Path | None) -> str | None:
    """Return the public key in the file of --ssh-key, if that was given."""
    from rdexfer.transport.keys import read_public_key

    return read_public_key(path) if path else None


def _print_next_steps(created: "Created", other: str, ssh_role: str) -> None:
    """Print what `init` made, and the steps of the key exchange with the other side."""
    from rdexfer.cli.output import say
    from rdexfer.transport.keys import ssh_fingerprint

    say(f"Configuration:        {created.config}")
    say(f"OpenPGP fingerprint:  {created.fingerprint}")
    for ssh_key in created.ssh_keys:
        say(f"{ssh_role + ':':21} {ssh_fingerprint(ssh_key)}")
        say(f"{'':21} {ssh_key}")
    say()
    say(f"1. Send {created.card} to the {other} ({created.public_key} if it does not run rdexfer),")
    say("   and confirm the fingerprint by telephone.")
    say(f"2. Import the {other}'s file: rdexfer trust {other}.card --config {created.config}")
    say(f"3. Back up the secret keys: rdexfer backup --out FILE --config {created.config}")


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
def trust(material: Path, path: Path, fingerprint: str | None, ssh_key: Path | None, **details: Any) -> None:
    """Import the other side's card, or its OpenPGP public key.

    For a depositor or destination that is already there, the options change its settings.
    """
    from rdexfer.cli.output import say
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

    options.require_owner(trusting.own_settings(path).openpgp.home)
    for step in trusting.trust(
        path, material, trusting.Details(ssh_key=_public_key_line(ssh_key), **details), confirm
    ):
        say(f"- {step}")


@click.command("new-key")
@options.config
@click.option("--out", type=options.NEW_FILE, required=True, help="Where to write the public key.")
@algorithm
@key_version
def new_key(path: Path, out: Path, algorithm: str, key_version: int) -> None:
    """Make another OpenPGP key, for a change of keys. The configuration is not changed."""
    from rdexfer.config import load
    from rdexfer.durable import durable_write
    from rdexfer.openpgp import KeyType, open_engine

    config = load(path)
    options.require_owner(config.openpgp.home)
    if out.exists():
        raise ConfigError(f"{out} exists; choose another name")
    keyring = open_engine(config.openpgp).keyring
    current = keyring.keys().get(config.openpgp.key)
    with durable_write(out) as file:
        fingerprint = keyring.generate(
            current.user_id if current else f"rdexfer {config.side}", KeyType(algorithm, key_version)
        )
        file.write(keyring.export(fingerprint))
    click.echo(fingerprint)


COMMANDS = (demo, init, trust, new_key)
