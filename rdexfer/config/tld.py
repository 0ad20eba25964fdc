"""The settings of one TLD."""

import difflib
from datetime import date, time
from typing import Annotated

from pydantic import Field, field_validator

from rdexfer.config.values import (
    WEEKDAYS,
    ConfigPath,
    DataModel,
    Days,
    Fingerprint,
    HostModel,
    Label,
    Positive,
    ProfileName,
    SecretPath,
    Section,
    Weekday,
)
from rdexfer.model.codes import all_codes
from rdexfer.model.envelope import FormatName
from rdexfer.model.findings import Severity


class RstInputs(Section):
    """The inputs of the profile icann-rst. A model that is not given is inferred from the deposit."""

    data_model: DataModel | None = None
    host_model: HostModel | None = None
    repository_ids_file: ConfigPath | None = None
    registrar_ids_file: ConfigPath | None = None
    epp_extensions_file: ConfigPath | None = None
    idn_tables_file: ConfigPath | None = None


class Tld(RstInputs):
    """A [tlds.NAME] table. [defaults] has the same keys, and fills in what a TLD leaves out."""

    destinations: tuple[Label, ...] = ()
    thin_destinations: tuple[Label, ...] = ()
    signers: tuple[Fingerprint, ...] = ()
    # Specification 2, A.2: one deposit a day by 23:59 UTC, and Sunday's is a FULL.
    days: tuple[Weekday, ...] = WEEKDAYS
    full_days: tuple[Weekday, ...] = ("sun",)
    deadline: time = time(23, 59)
    deadline_days: Annotated[int, Field(ge=0, le=31)] = 0
    start: date | None = None
    end: date | None = None
    ignore_before: date | None = None  # exports dated before it are not sent
    thin_day: Weekday | None = None  # the daemon makes the thin file of this day from the exports
    retention_days: Days = 366  # B.4 asks for one year, which may be a leap year
    # The failures after which the registry's agreement lets the deposits be released (Specification 2, B.6).
    release_failures: Positive = 5
    release_window_days: Annotated[int, Field(ge=1, le=366)] = 30
    release_full_days: Annotated[int, Field(ge=1, le=366)] = 7
    # A fall of the domains from one deposit to the next raises a warning if it meets both of these.
    domain_fall_percent: Annotated[float, Field(ge=0, le=100)] = 10
    domain_fall_minimum: Positive = 100
    format: FormatName | None = None
    schemas: tuple[ConfigPath, ...] = ()
    # For each object type that a profile adds, the property that identifies an object.
    object_keys: dict[str, str] = Field(default_factory=dict)
    severities: dict[str, Severity] = Field(default_factory=dict)
    profile: ProfileName = "none"
    icann_user: str | None = None
    icann_password_file: SecretPath | None = None

    @field_validator("deadline")
    @classmethod
    def _is_utc(cls, deadline: time) -> time:
        if deadline.utcoffset():
            raise ValueError("deadlines are in UTC; leave out the offset")
        return deadline.replace(tzinfo=None)

    @field_validator("object_keys")
    @classmethod
    def _names_types_and_properties(cls, keys: dict[str, str]) -> dict[str, str]:
        if not all(object_type.strip() and property.strip() for object_type, property in keys.items()):
            raise ValueError('expected TYPE = "PROPERTY", with neither of them empty')
        return keys

    @field_validator("severities")
    @classmethod
    def _names_adjustable_codes(cls, severities: dict[str, Severity]) -> dict[str, Severity]:
        codes = all_codes()
        for name in severities:
            if name not in codes:
                near = difflib.get_close_matches(name.upper(), codes, n=1)
                advice = f"; did you mean {near[0]}?" if near else ""
                raise ValueError(f"{name} is not a finding code{advice}")
            if not codes[name].adjustable:
                raise ValueError(f"the severity of {name} cannot be changed")
        return severities
