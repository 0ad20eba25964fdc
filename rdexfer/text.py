"""Keeps text from a deposit or a peer inert in logs, terminals and reports."""


def printable(text: str, limit: int = 2000) -> str:
    """Return `text` as one line of about `limit` characters at most, with control characters escaped."""
    if len(text) > limit:
        text = text[: limit - 3] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in text)
