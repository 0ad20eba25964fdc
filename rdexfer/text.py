"""Decodes text from a deposit or a peer, and keeps it inert in logs, terminals and reports."""

from json import detect_encoding


def decode_saved(data: bytes) -> str:
    """Decode a card or a file of keys as an editor or a shell saved it: UTF-8, UTF-16 or UTF-32.

    Like JSON, these files start with a byte order mark or an ASCII character, so its rule applies.
    """
    return data.decode(detect_encoding(data), "replace")


def printable(text: str, limit: int = 2000) -> str:
    """Return `text` as one line of about `limit` characters at most, with control characters escaped."""
    if len(text) > limit:
        text = text[: limit - 3] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in text)
