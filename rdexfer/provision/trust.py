"""Imports the other side's public keys, and adds a table for it to the configuration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rdexfer.config import AgentConfig, Config, RegistryConfig, loading, values
from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import ConfigError
from rdexfer.openpgp import Key, open_engine
from rdexfer.provision import card as cards
from rdexfer.provision.card import Card
from rdexfer.provision.initial import DEFAULT_DESTINATION, IDENTITY_FILE, quoted, toml_table
from rdexfer.text import decode_saved
from rdexfer.transport.keys import known_hosts_line, ssh_fingerprint


@dataclass(frozen=True)
class Details:
    """What the operator adds to the card, or gives in place of one."""

    name: str | None = None
    ssh_key: str | None = None
    tlds: tuple[str, ...] = ()
    inbox: str | None = None
    host: str | None = None
    port: int | None = None
    user: str | None = None
    remote_dir: str | None = None


@dataclass
class _Plan:
    """The changes that `trust` will make once the key is confirmed."""

    heading: str
    table: dict[str, Any] | None = None  # None if the configuration has it already
    lines: dict[Path, str] = field(default_factory=dict)  # to add to files of SSH keys


def own_settings(path: Path) -> Config:
    """Load the configuration without its TLDs, whose destination may not be there yet."""
    document = loading.tables(loading.read_text(path), path)
    return loading.validated({key: table for key, table in document.items() if key != "tlds"}, path)


def trust(path: Path, material: Path, details: Details, confirm: Callable[[Key, Card], None]) -> list[str]:
    """Import the card or key in `material`, and return a description of each step taken.

    Nothing changes unless `confirm` returns and the configuration stays valid.
    """
    config, text = own_settings(path), loading.read_text(path)
    card, key = cards.read(material, config.openpgp)
    if card.side == config.side:
        raise ConfigError(f"{material} is the card of another {card.side}; this needs the other side's")
    if isinstance(config, AgentConfig):
        plan = _depositor(config, path, card, key, details)
    else:
        plan = _destination(config, path, card, key, details)
    if plan.table is not None:
        text += toml_table(plan.heading, plan.table)
    result = loading.parse(text, path)
    confirm(key, card)

    open_engine(config.openpgp).keyring.import_public(card.openpgp_key.encode())
    done = [f"imported the OpenPGP key {key.fingerprint}"]
    for file, line in plan.lines.items():
        before = decode_saved(file.read_bytes()).splitlines() if file.exists() else []
        if line not in before:
            make_dirs(file.parent)
            write_bytes(file, "".join(f"{each}\n" for each in (*before, line)).encode())
            done.append(f"added the SSH key to {file}")
    if plan.table is not None:
        if isinstance(result, AgentConfig):
            for depositor in result.depositors.values():
                make_dirs(depositor.inbox)
                make_dirs(depositor.receipts_path)
        write_bytes(path.resolve(), text.encode(), path.stat().st_mode & 0o777)
        done.append(f"added [{plan.heading}] to {path}")
    elif key.fingerprint not in _pinned(result):
        setting = "signers" if isinstance(result, AgentConfig) else "recipients"
        done.append(
            f"[{plan.heading}] is left as it is; to use this key, add its fingerprint to {setting} there"
        )
    return done


def import_confirmed(config: Config, material: Path, fingerprint: str) -> None:
    """Add a key with this fingerprint to the keyring, without making it a signer or recipient."""
    card, key = cards.read(material, config.openpgp)
    if key.fingerprint != fingerprint:
        raise ConfigError(f"{material} holds the key {key.fingerprint}, not {fingerprint}")
    open_engine(config.openpgp).keyring.import_public(card.openpgp_key.encode())


def _pinned(config: Config) -> set[str]:
    """Return the fingerprints of the other side's keys that the configuration names."""
    if isinstance(config, AgentConfig):
        return {signer for tld in config.tld_names for signer in config.signers_of(tld)}
    return {key for to in config.destinations.values() for key in (*to.recipients, *to.receipt_signers)}


def _label(name: str | None) -> str:
    if name is None:
        raise ConfigError("a bare OpenPGP key does not say whose it is; give --name")
    try:
        return values.label(name)
    except ValueError as error:
        raise ConfigError(f"{error}; choose one with --name") from None


def _depositor(config: AgentConfig, path: Path, card: Card, key: Key, details: Details) -> _Plan:
    """Plan the changes at an agent that imports a registry's card."""
    name = _label(details.name or card.name)
    plan, known = _Plan(f"depositors.{quoted(name)}"), config.depositors.get(name)
    if known is not None and details.name is None and key.fingerprint not in known.signers:
        raise ConfigError(f"there is a depositor {name} with another key; say whose card this is with --name")
    keys_file = known.authorized_keys if known else path.parent / "authorized_keys" / name
    if (ssh_key := details.ssh_key or card.ssh_key) and keys_file:
        ssh_fingerprint(ssh_key)
        plan.lines[keys_file] = "restrict " + " ".join(ssh_key.split()[:2])
    if known is None:
        if not (tlds := details.tlds or card.tlds):
            raise ConfigError("a bare OpenPGP key names no TLDs; give --tld")
        plan.table = {
            "inbox": details.inbox or f"depositors/{name}/inbox",
            "signers": [key.fingerprint],
            "tlds": list(tlds),
            "authorized_keys": f"authorized_keys/{name}" if plan.lines else None,
        }
    return plan


def _destination(config: RegistryConfig, path: Path, card: Card, key: Key, details: Details) -> _Plan:
    """Plan the changes at a registry that imports an agent's card."""
    name = _label(details.name or DEFAULT_DESTINATION)
    plan, known = _Plan(f"destinations.{quoted(name)}"), config.destinations.get(name)
    host_key = details.ssh_key or card.ssh_key
    if known is not None:
        if host_key and known.host and known.known_hosts:
            plan.lines[known.known_hosts] = known_hosts_line(known.host, known.port, host_key)
        return plan
    host, port = details.host or card.host, details.port or card.port or 22
    user = details.user or _own_name(path)
    if not (host and host_key and user):
        missing = [
            flag for flag, value in (("--host", host), ("--ssh-key", host_key), ("--user", user)) if not value
        ]
        raise ConfigError(f"the agent's server is not fully described; give {' and '.join(missing)}")
    if not host.isprintable() or set(host) & set(" ,*?!|"):
        raise ConfigError(f"{host!r} is not a host name or address; give one with --host")
    plan.lines[path.parent / "known_hosts"] = known_hosts_line(host, port, host_key)
    plan.table = {
        "peer": "rdexfer" if card.side else "generic",
        "recipients": [key.fingerprint],
        "host": host,
        "port": port,
        "user": user,
        "identity_file": IDENTITY_FILE,
        "known_hosts": "known_hosts",
        "remote_dir": details.remote_dir or ("inbox" if card.side else None),
    }
    return plan


def _own_name(path: Path) -> str | None:
    """Return the name on our card, under which an rdexfer agent knows us."""
    own = path.with_name("registry.card")
    return cards.read(own, own_settings(path).openpgp)[0].name if own.is_file() else None
