"""Runs GnuPG: `Engine` works on data, and `Keyring` manages keys."""

from rdexfer.openpgp.gnupg.engine import Engine, Signature
from rdexfer.openpgp.gnupg.keyring import Key, Keyring

__all__ = ["Engine", "Key", "Keyring", "Signature"]
