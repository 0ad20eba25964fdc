"""All that talks to GnuPG. Another OpenPGP engine would offer the same two classes."""

from rdexfer.openpgp.gnupg.engine import Engine, Signature
from rdexfer.openpgp.gnupg.keyring import Key, Keyring

__all__ = ["Engine", "Key", "Keyring", "Signature"]
