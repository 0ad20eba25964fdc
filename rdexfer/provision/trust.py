"""Imports the other side's public keys, and adds or changes its table in the configuration."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rdexfer.config import AgentConfig, Config, Depositor, Destination, RegistryConfig, loading, values
from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import ConfigError
from rdexfer.openpgp import Key, open_engine
from rdexfer.provision import card as cards
from rdexfer.provision.card import Card
from rdexfer.provision.editing import with_settings
from rdexfer.provision.initial import DEFAULT_DESTINATION, IDENTITY_FILE
from rdexfer.text import decode_saved, printable
from rdexfer.transport.keys import known_hosts_line, ssh_fingerprint

_DEPOSITOR_FLAGS = {"tlds": "--tld", "inbox": "--inbox"}
_SERVER_FLAGS = {"host": "--host", "port": "--port", "user": "--user", "remote_dir": "--remote-dir"}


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

    table: tuple[str, str]
    is_new: bool
    settings: dict[str, Any] = field(default_factory=dict)  # only those that change
    lines: dict[Path, str] = field(default_factory=dict)  # to add to files of SSH keys
    remarks: list[str] = field(default_factory=list)  # what the card says, but is not applied


def trust(path: Path, material: Path, details: Details, confirm: Callable[[Key, Card], None]) -> list[str]:
    """Import the card or key in `material`, and return a description of each step taken.

    Each of the `details` is applied or refused. Nothing changes unless `confirm` returns and the
    configuration stays valid. `confirm` gets the card with the TLDs that the depositor will have.
    """
    config, text = loading.load_without_tlds(path), loading.read_text(path)
    card, key = cards.read(material, config.openpgp)
    if card.side == config.side:
        raise ConfigError(f"{material} is the card of another {card.side}; this needs the other side's")
    if isinstance(config, AgentConfig):
        _refuse(details, _SERVER_FLAGS, f"only a registry has a server to send to, and {path} is an agent's")
        plan = _depositor(config, path, card, key, details)
    else:
        _refuse(details, _DEPOSITOR_FLAGS, f"only an agent has depositors, and {path} is a registry's")
        plan = _destination(config, path, card, key, details)
    if plan.settings:
        text = with_settings(text, plan.table, plan.settings)
    result, name, heading = loading.parse(text, path), plan.table[1], f"[{'.'.join(plan.table)}]"
    depositor = result.depositors[name] if isinstance(result, AgentConfig) else None
    confirm(key, replace(card, tlds=depositor.tlds if depositor else ()))

    if depositor and "inbox" in plan.settings:  # first, since this is the step most likely to fail
        make_dirs(depositor.inbox)
        make_dirs(depositor.receipts_path)
    done = [_import_key(config, card, key)]
    for file, line in plan.lines.items():
        before = decode_saved(file.read_bytes()).splitlines() if file.exists() else []
        if line in before:
            done.append(f"the SSH key was already in {file}")
        else:
            make_dirs(file.parent)
            write_bytes(file, "".join(f"{each}\n" for each in (*before, line)).encode())
            done.append(f"added the SSH key to {file}")
    if plan.settings:
        write_bytes(path.resolve(), text.encode(), path.stat().st_mode & 0o777)
    if plan.is_new:
        done.append(f"added {heading} to {path}")
    elif plan.settings:
        done += (f"set {setting} = {json.dumps(new)} in {heading}" for setting, new in plan.settings.items())
    else:
        done.append(f"{heading} is left as it is")
    return [*done, *plan.remarks, *_why_unused(result, name, key)]


def import_confirmed(config: Config, material: Path, fingerprint: str) -> None:
    """Add a key with this fingerprint to the keyring, without making it a signer or recipient."""
    card, key = cards.read(material, config.openpgp)
    if key.fingerprint != fingerprint:
        raise ConfigError(f"{material} holds the key {key.fingerprint}, not {fingerprint}")
    open_engine(config.openpgp).keyring.import_public(card.openpgp_key.encode())


def _import_key(config: Config, card: Card, key: Key) -> str:
    """Import the card's OpenPGP key, and say whether that changed the keyring."""
    keyring = open_engine(config.openpgp).keyring
    before = keyring.export(key.fingerprint) if key.fingerprint in keyring.keys() else None  # noqa: SIM118
    keyring.import_public(card.openpgp_key.encode())
    if before == keyring.export(key.fingerprint):
        return f"the OpenPGP key {key.fingerprint} was already in the keyring"
    return f"imported the OpenPGP key {key.fingerprint}"


def _why_unused(config: Config, name: str, key: Key) -> list[str]:
    """Return a remark if the configuration does not use the key for this depositor or destination."""
    if isinstance(config, AgentConfig):
        tlds = [tld for tld in config.depositors[name].tlds if key.fingerprint not in config.signers_of(tld)]
        advice = f"this key is not accepted yet: add its fingerprint to signers (TLDs: {', '.join(tlds)})"
        return [advice] if tlds else []
    destination = config.destinations[name]
    if key.fingerprint in (*destination.recipients, *destination.receipt_signers):
        return []
    return ["this key is not used yet: add its fingerprint to recipients there"]


def _given(details: Details, flags: dict[str, str]) -> list[str]:
    """Return those of `flags` that the operator gave."""
    return [flag for name, flag in flags.items() if getattr(details, name) not in (None, ())]


def _refuse(details: Details, flags: dict[str, str], reason: str) -> None:
    """Raise if the operator gave one of `flags`."""
    if given := _given(details, flags):
        raise ConfigError(f"{' and '.join(given)} cannot be applied: {reason}. Nothing was changed")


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
    known = config.depositors.get(name)
    plan = _Plan(("depositors", name), is_new=known is None)
    if known is None:
        if not (tlds := details.tlds or card.tlds):
            raise ConfigError("a bare OpenPGP key names no TLDs; give --tld")
        plan.settings = {
            "inbox": details.inbox or f"depositors/{name}/inbox",
            "signers": [key.fingerprint],
            "tlds": list(dict.fromkeys(tlds)),
        }
    elif details.name is None and key.fingerprint not in known.signers:
        raise ConfigError(f"there is a depositor {name} with another key; say whose card this is with --name")
    else:
        _change_depositor(plan, known, path, card, details)
    if "inbox" in plan.settings and not (known and known.receipts_dir):
        _place_receipts(plan, config, path)

    if ssh_key := details.ssh_key or card.ssh_key:
        ssh_fingerprint(ssh_key)
        line = "restrict " + " ".join(ssh_key.split()[:2])
        if known and known.authorized_keys:
            plan.lines[known.authorized_keys] = line
        elif known is None or details.ssh_key:
            plan.settings["authorized_keys"] = f"authorized_keys/{name}"
            plan.lines[path.parent / "authorized_keys" / name] = line
        else:
            plan.remarks.append("the card's SSH key is not added, as there is no authorized_keys setting")
    return plan


def _change_depositor(plan: _Plan, known: Depositor, path: Path, card: Card, details: Details) -> None:
    """Add to `plan` the TLDs and the inbox that the operator gave for a known depositor."""
    if added := [tld for tld in dict.fromkeys(details.tlds) if tld not in known.tlds]:
        plan.settings["tlds"] = [*known.tlds, *added]
    # The agent may have left these out on purpose, so the card alone does not add them.
    if others := [tld for tld in card.tlds if tld not in (*known.tlds, *added)]:
        plan.remarks.append(f"the card also names {printable(', '.join(others))}; --tld adds a TLD")
    if details.inbox and Path(os.path.abspath(path.parent / details.inbox)) != known.inbox:
        if known.inbox.is_dir() and any(known.inbox.iterdir()):
            reason = f"the files in {known.inbox} would never be received; wait until it is empty"
            _refuse(details, {"inbox": "--inbox"}, reason)
        plan.settings["inbox"] = details.inbox


def _place_receipts(plan: _Plan, config: AgentConfig, path: Path) -> None:
    """Keep the receipts of a new inbox out of other depositors' folders, and remark on where they go."""
    name, setting = plan.table[1], plan.settings["inbox"]
    inbox = Path(os.path.abspath(path.parent / setting))
    folder = Depositor.default_receipts_path(inbox)
    if others := [other for other in config.receipt_readers(folder) if other != name]:
        taken, folder = folder, Path(f"{inbox}-receipts")
        if set(config.receipt_readers(folder)) - {name}:
            raise ConfigError(f"{taken} and {folder} hold other depositors' receipts; give another --inbox")
        plan.settings["receipts_dir"] = str(folder)
        plan.remarks.append(
            f"{taken} holds the receipts of {others[0]}, so receipts_dir is {folder}; unless the registry "
            "uses the listener, it must name that folder in its own receipts_dir"
        )
    if (known := config.depositors.get(name)) and folder != known.receipts_path:
        plan.remarks.append(
            f"receipts now go to {folder}, beside the new inbox; move this depositor's receipts in "
            f"{known.receipts_path} there, or set receipts_dir"
        )


def _destination(config: RegistryConfig, path: Path, card: Card, key: Key, details: Details) -> _Plan:
    """Plan the changes at a registry that imports an agent's card."""
    name = _label(details.name or DEFAULT_DESTINATION)
    known = config.destinations.get(name)
    plan = _Plan(("destinations", name), is_new=known is None)
    if known is not None:
        _change_destination(plan, known, card, key, details)
        return plan
    host, port = details.host or card.host, details.port or card.port or 22
    host_key, user = details.ssh_key or card.ssh_key, details.user or _own_name(path)
    if not (host and host_key and user):
        missing = [
            flag for flag, value in (("--host", host), ("--ssh-key", host_key), ("--user", user)) if not value
        ]
        raise ConfigError(f"the agent's server is not fully described; give {' and '.join(missing)}")
    plan.lines[path.parent / "known_hosts"] = _host_line(host, port, host_key)
    plan.settings = {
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


def _change_destination(plan: _Plan, known: Destination, card: Card, key: Key, details: Details) -> None:
    """Add to `plan` the server and the host key that were given for a known destination."""
    name, flags = plan.table[1], _SERVER_FLAGS | {"ssh_key": "--ssh-key"}
    is_theirs = details.name is not None or key.fingerprint in (*known.recipients, *known.receipt_signers)
    if not is_theirs and (card.side or _given(details, flags)):
        raise ConfigError(f"there is a destination {name} with another key; say whose this is with --name")
    if known.host is None or known.known_hosts is None:
        _refuse(details, flags, f"the destination {name} is the folder {known.folder}, and has no server")
        return
    for setting in _SERVER_FLAGS:
        if getattr(details, setting) not in (None, getattr(known, setting)):
            plan.settings[setting] = getattr(details, setting)
    host, port = plan.settings.get("host", known.host), plan.settings.get("port", known.port)
    if host_key := details.ssh_key or card.ssh_key:
        plan.lines[known.known_hosts] = _host_line(host, port, host_key)
    elif (host, port) != (known.host, known.port):
        _refuse(details, {"host": "--host", "port": "--port"}, "give that server's host key with --ssh-key")
    if card.host and (card.host, card.port) != (host, port):
        plan.remarks.append(
            f"the card names {printable(card.host)} port {card.port}, but deposits go to {host} port {port};"
            " --host and --port change that"
        )


def _host_line(host: str, port: int, host_key: str) -> str:
    """Return the line of known_hosts for a server, whose name must not be a pattern."""
    if not host or not host.isprintable() or set(host) & set(" ,*?!|"):
        raise ConfigError(f"{host!r} is not a host name or address; give one with --host")
    return known_hosts_line(host, port, host_key)


def _own_name(path: Path) -> str | None:
    """Return the name on our card, under which an rdexfer agent knows us."""
    own = path.with_name("registry.card")
    return cards.read(own, loading.load_without_tlds(path).openpgp)[0].name if own.is_file() else None
