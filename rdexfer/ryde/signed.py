"""A text document followed by an armored signature over it. They are stored as one file."""

from rdexfer.openpgp import Engine
from rdexfer.stored import Unreadable

_SIGNATURE = b"-----BEGIN PGP SIGNATURE-----"


def attach(engine: Engine, document: bytes) -> bytes:
    """Return `document`, which must end in a newline, followed by its signature."""
    return document + engine.sign([document], {}, armor=True)


def detach(data: bytes, name: str) -> tuple[bytes, bytes]:
    """Split `data` into the document and the signature, which the caller must verify."""
    # Mail programs and Windows editors change line endings; the document was signed with LF.
    document, marker, signature = data.replace(b"\r\n", b"\n").partition(b"\n" + _SIGNATURE)
    if not marker:
        raise Unreadable(f"{name} has no signature")
    return document + b"\n", _SIGNATURE + signature
