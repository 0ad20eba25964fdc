"""What a deposit says about itself: RFC 8909's container and RFC 9022's header."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Literal

FormatName = Literal["rfc", "draft-2011", "draft-2013"]

_DATE_TIME = re.compile(r"(\d{4}-\d\d-\d\d)T(\d\d:\d\d:\d\d(?:\.\d+)?)(Z|[+-]\d\d:\d\d)?", re.ASCII)


class DepositType(StrEnum):
    """The three types of RFC 8909 section 2. File names and the ledger write them in lower case."""

    FULL = "FULL"  # every object
    DIFF = "DIFF"  # the changes since the previous deposit of any type
    INCR = "INCR"  # the changes since the previous FULL


@dataclass(frozen=True)
class Count:
    """One count in a header: how many objects of a namespace the registry has (RFC 9022 section 5.9)."""

    uri: str
    value: int
    rcdn: str | None = None
    registrar_id: str | None = None


@dataclass(frozen=True)
class Envelope:
    """What a deposit says about itself, without its objects."""

    type: DepositType
    id: str
    prev_id: str | None
    resend: int | None  # None when the attribute is absent
    watermark: datetime  # in UTC
    tld: str | None  # the header's, as `normal_name` gives it
    counts: tuple[Count, ...]  # as the header claims
    csv_files: tuple[str, ...]  # relative to the deposit's folder
    format: FormatName = "rfc"
    # Whose data the header says this is, such as "tld example" or "registrar 1234" (RFC 9022 section 5.9).
    # None without a header, and in an envelope that was stored without it.
    repository: str | None = None


def normal_name(name: str) -> str:
    """Return a domain name in lower case and A-labels, without dots at its ends."""
    labels = unicodedata.normalize("NFC", name.lower()).strip(".").split(".")
    return ".".join(
        label if label.isascii() else "xn--" + label.encode("punycode").decode() for label in labels
    )


def parse_date_time(text: str) -> datetime | None:
    """Parse an `xs:dateTime` into UTC, which is assumed where it names no zone. Return None if invalid."""
    if not (parts := _DATE_TIME.fullmatch(text)):
        return None
    day, time, zone = parts.groups("Z")
    end_of_day = re.fullmatch(r"24:00:00(\.0+)?", time) is not None
    try:
        moment = datetime.fromisoformat(f"{day}T{'00:00:00' if end_of_day else time}{zone}")
        return (moment + timedelta(days=end_of_day)).astimezone(UTC)
    except (ValueError, OverflowError):
        return None
