"""Sets the root's `resend` attribute, and leaves every other byte as it is."""

import codecs
import re

from rdexfer.errors import BadDeposit

MAX_PROLOG_BYTES = 4 * 1024 * 1024

_SPACE = r"[ \t\r\n]"
_PROLOG = re.compile(r"(?:[^<]++|<\?.*?\?>|<!--.*?-->)*+<[^ \t\r\n/>]++", re.DOTALL)
_ATTRIBUTE = re.compile(rf"""{_SPACE}++([^ \t\r\n=<>]++){_SPACE}*={_SPACE}*("[^"]*"|'[^']*')""")


def with_resend(start: bytes, resend: int) -> bytes:
    """Return `start`, the first bytes of a deposit, with the attribute changed or added."""
    # Latin-1 keeps every byte, and markup is ASCII in the encodings that are not UTF-16 or UTF-32.
    encoding, width = _code_unit(start)
    whole = len(start) - len(start) % width
    text = codecs.decode(start[:whole], encoding, "surrogatepass")
    root = _PROLOG.match(text)
    if root is None:
        raise BadDeposit(f"the deposit's root element does not start within {MAX_PROLOG_BYTES} bytes")
    end = root.end()
    while (attribute := _ATTRIBUTE.match(text, end)) and attribute[1] != "resend":
        end = attribute.end()
    if attribute:
        text = f"{text[: attribute.start(2) + 1]}{resend}{text[attribute.end(2) - 1 :]}"
    elif re.compile(rf"{_SPACE}*/?>").match(text, end):
        text = f'{text[:end]} resend="{resend}"{text[end:]}'
    else:
        raise BadDeposit(f"the deposit's root tag does not end within {MAX_PROLOG_BYTES} bytes")
    return codecs.encode(text, encoding, "surrogatepass") + start[whole:]


def _code_unit(start: bytes) -> tuple[str, int]:
    """Return an encoding that preserves every byte of `start`, and the size of its code unit."""
    for encoding, width in (("utf-32-le", 4), ("utf-32-be", 4), ("utf-16-le", 2), ("utf-16-be", 2)):
        if start.startswith(("\ufeff".encode(encoding), "<".encode(encoding))):
            return encoding, width
    return "latin-1", 1
