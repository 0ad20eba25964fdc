"""All that talks to GnuPG. Another OpenPGP engine would offer the same two classes."""

from rdexfer.ryde.gpg.engine import Engine, Signature
from rdexfer.ryde.gpg.keyring import Key, Keyring

__all__ = ["Engine", "Key", "Keyring", "Signature"]
