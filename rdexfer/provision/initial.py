"""Makes a side's folder: keys, a commented configuration, and the card for the other side."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from rdexfer.config import OpenPgp
from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import ConfigError, RdexferError
from rdexfer.openpgp import KeyType, open_engine, open_keyring
from rdexfer.provision import card
from rdexfer.provision.card import Card
from rdexfer.provision.editing import with_settings
from rdexfer.resources import resource_dir
from rdexfer.transport.keys import KEY_TYPES, generate_ssh_key, ssh_fingerprint

DEFAULT_DESTINATION = "escrow"
IDENTITY_FILE = "id_ed25519"
HOST_KEY_FILES = {key_type: f"ssh_host_{key_type}_key" for key_type in KEY_TYPES}


@dataclass(frozen=True)
class Created:
    """The files and keys that `init` made."""

    config: Path
    card: Path
    public_key: Path
    fingerprint: str
    ssh_keys: tuple[str, ...]  # public lines; the card has the first


def init_registry(
    folder: Path, name: str, tlds: Sequence[str], key_type: KeyType, *, metrics: bool = False
) -> Created:
    """Make a registry's keys, configuration and card in `folder`."""
    with _new_side(folder, "registry", name, key_type) as fingerprint:
        make_dirs(folder / "export")
        login_key = generate_ssh_key(folder / IDENTITY_FILE, name)
        text = "".join(_template("registry", metrics))
        for tld in tlds:
            text = with_settings(text, ("tlds", tld), {"destinations": [DEFAULT_DESTINATION]})
        public = Card("registry", "", name, login_key, tuple(tlds))
        return _finish(folder, public, fingerprint, text, [login_key])


def init_agent(
    folder: Path,
    name: str,
    key_type: KeyType,
    *,
    host: str | None,
    port: int,
    listen: str | None,
    host_key: str | None,
    metrics: bool = False,
) -> Created:
    """Make an agent's keys, configuration and card in `folder`.

    `listen` is the address of the built-in listener; `host_key` is the public key of an OpenSSH server.
    """
    if host_key is not None:
        ssh_fingerprint(host_key)
    with _new_side(folder, "agent", name, key_type) as fingerprint:
        text, heading = _template("agent", metrics)
        text = with_settings(text, ["agent"], {"name": name})
        host_keys = [host_key] if host_key else []
        if listen is not None:
            host_keys = [generate_ssh_key(folder / file, name, kind) for kind, file in HOST_KEY_FILES.items()]
            # A registry asks for the type of key that it has pinned, so the card needs only one.
            host_key = host_keys[0]
            first, *extra = HOST_KEY_FILES.values()
            listener = {
                "address": listen,
                "port": port,
                "host_key_file": first,
                "extra_host_key_files": extra,
            }
            text = with_settings(_uncommented(text, "listener", list(listener)), ["listener"], listener)
            host = host or (None if listen in ("0.0.0.0", "::") else listen)
        return _finish(
            folder, Card("agent", "", name, host_key, (), host, port), fingerprint, text + heading, host_keys
        )


def _template(side: str, metrics: bool) -> tuple[str, str]:
    """Return the example configuration's own settings, and the heading of its tables about the other side."""
    head, marker, rest = (resource_dir("config") / f"{side}.toml").read_text().partition("# --- ")
    if metrics:
        head = _uncommented(head, "metrics", ["port"])
    return head, f"{marker}{rest.splitlines()[0]}\n"


def _uncommented(text: str, table: str, keys: Sequence[str]) -> str:
    """Turn on a table of the example configuration, and these keys in it, without their comments."""
    text = text.replace(f"\n#[{table}]\n", f"\n[{table}]\n")
    for key in keys:
        text = re.sub(rf"(?ms)^(\[{table}\]$.*?^)#({key} = [^#\n]*[^#\s])[^\n]*", r"\1\2", text, count=1)
    return text


@contextmanager
def _new_side(
    folder: Path, side: Literal["registry", "agent"], name: str, key_type: KeyType
) -> Iterator[str]:
    """Check that nothing would be overwritten, make the OpenPGP key, and yield its fingerprint.

    After a failure, what was made is removed, so that `init` can be run again in the same folder.
    """
    ssh_keys = (IDENTITY_FILE, *HOST_KEY_FILES.values())
    for taken in ("registry.toml", "agent.toml", *ssh_keys):
        if (folder / taken).exists():
            raise ConfigError(f"{folder / taken} exists, and init overwrites nothing; choose another folder")
    names = ["gnupg", "export", f"{side}.toml", f"{side}.card", f"{side}.asc"]
    names += [*ssh_keys, *(f"{key}.pub" for key in ssh_keys)]
    new_paths = [folder / each for each in names if not os.path.lexists(folder / each)]
    keyring = open_keyring(folder / "gnupg")
    try:
        make_dirs(keyring.home, 0o700)
        yield keyring.generate(f"{name} ({side}, data escrow)", key_type)
    except BaseException:
        with suppress(RdexferError, OSError):
            keyring.stop_background_processes()
        for path in new_paths:
            with suppress(OSError):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()
        raise


def write_card(settings: OpenPgp, folder: Path, public: Card) -> tuple[Path, Path]:
    """Write the signed card and the bare public key into `folder`, and return their paths."""
    engine = open_engine(settings)
    card_file, key_file = folder / f"{public.side}.card", folder / f"{public.side}.asc"
    key = engine.keyring.export(settings.key)
    signed = card.dump(engine, replace(public, openpgp_key=key.decode()))
    write_bytes(key_file, key)
    write_bytes(card_file, signed)
    return card_file, key_file


def _finish(folder: Path, public: Card, fingerprint: str, text: str, ssh_keys: Sequence[str]) -> Created:
    """Write the public key, the signed card and, last, the configuration."""
    settings, config = OpenPgp(home=folder / "gnupg", key=fingerprint), folder / f"{public.side}.toml"
    try:
        card_file, key_file = write_card(settings, folder, public)
    finally:
        # The daemon starts its own, inside its own sandbox.
        open_keyring(settings.home).stop_background_processes()
    write_bytes(config, with_settings(text, ["openpgp"], {"key": fingerprint}).encode())
    return Created(config, card_file, key_file, fingerprint, tuple(ssh_keys))
