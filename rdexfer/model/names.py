"""File names of Specification 2, A.5: `{tld}_{date}_{type}_S{n}_R{rev}.{ext}`."""

import re
from dataclasses import dataclass
from datetime import date

# Wider than A.5, since senders have used capitals, dots, YYYYMMDD and R001.
_STEM = re.compile(
    r"\.?(?P<tld>[^_/]{1,200})_(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8})"
    r"_(?P<type>full|diff|incr|thin|thick-[0-9]{1,10})_S(?P<piece>[0-9]{1,6})_R(?P<revision>[0-9]{1,5})",
    re.IGNORECASE | re.ASCII,
)
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_TLD = re.compile(rf"{_LABEL}(?:\.{_LABEL})*")
_NAMED = re.compile(rf"({_TLD.pattern})_[0-9]{{4}}-?[0-9]{{2}}-?[0-9]{{2}}_(?:full|diff|incr)(?![a-z])")
_THIN_WORD = re.compile(r"(?<![a-z])(?:thin|brda)(?![a-z])")  # Namingo writes `brda` for a thin file
# The number after it is the registrar's GURID, unless it is a date.
_THICK_WORD = re.compile(
    r"(?<![a-z])thick(?![a-z])(?:[-_. ]?(?!20[0-9]{2}-?[01][0-9]-?[0-3][0-9])([0-9]{1,10})(?![a-z0-9]))?"
)
_LIKELY_TLD = re.compile(rf"\A\.?(?:{_TLD.pattern}(?=_)|[a-z0-9]+)")

NO_TLD = "deposit"  # in the name of a file whose TLD is not known
MAX_REVISION = 65535  # `resend` is an unsignedShort
# The types that make up a TLD's history. Bulk data files (thin, thick) stand alone.
CHAIN_TYPES = ("full", "diff", "incr")
THIN = "thin"
THICK_WITHOUT_GURID = "thick-N"  # the type of a thick file whose name gives no registrar's GURID


def is_tld(text: str) -> bool:
    """Return whether `text` is a lower-case A-label, or several for a registry below the top level."""
    return _TLD.fullmatch(text) is not None


def tld_in(file_name: str) -> str | None:
    """Return the TLD in a file name that starts with `{tld}_{date}_{type}`, or None."""
    named = _NAMED.match(file_name.lower())
    return named[1] if named and named[1] != NO_TLD else None


def bulk_type_in(file_name: str, tld: str | None = None) -> str | None:
    """Return "thin" or "thick-N" if the name has `thin`, `brda` or `thick` as a word, and otherwise None.

    A word in the TLD's own name does not count. Without `tld`, the start of the name is taken to be that.
    """
    if tld is None:
        rest = _LIKELY_TLD.sub("", file_name.lower())
    else:
        own_name = "[-_.]".join(map(re.escape, re.split(r"[-.]", tld)))
        rest = re.sub(rf"(?<![a-z]){own_name}(?![a-z])", "_", file_name.lower(), count=1)
    if thick := _THICK_WORD.search(rest):
        return f"thick-{thick[1]}" if thick[1] else THICK_WITHOUT_GURID
    return THIN if _THIN_WORD.search(rest) else None


def bulk_type_of(type: str) -> str | None:
    """Return the type in a deposit's name if it is that of a bulk data file, and otherwise None."""
    return None if type in CHAIN_TYPES else type


@dataclass(frozen=True, order=True)
class DepositName:
    """What identifies a deposit. The XML `id` does not: senders reuse it."""

    tld: str
    date: date
    type: str
    revision: int

    def stem(self, piece: int = 1) -> str:
        """Return the file name, without extension, of one piece (Specification 2's S{n})."""
        return f"{self.tld}_{self.date.isoformat()}_{self.type}_S{piece}_R{self.revision}"

    def __str__(self) -> str:
        return self.stem()


def parse_stem(stem: str) -> tuple[DepositName, int] | None:
    """Return the deposit and piece number in a file name without its extension, or None."""
    match = _STEM.fullmatch(stem)
    if match is None or not stem.isascii() or not is_tld(match["tld"].lower()):
        return None
    try:
        day = date.fromisoformat(match["date"])
    except ValueError:
        return None
    piece, revision = int(match["piece"]), int(match["revision"])
    if piece < 1 or revision > MAX_REVISION:
        return None
    return DepositName(match["tld"].lower(), day, match["type"].lower(), revision), piece


def name_in(stem: str) -> DepositName | None:
    """Return the deposit in a file name without its extension, or None."""
    parsed = parse_stem(stem)
    return parsed[0] if parsed else None
