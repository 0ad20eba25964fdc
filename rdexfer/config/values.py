"""The kinds of value that settings have."""

import os
import re
from collections.abc import Callable, Iterator
from datetime import date, time
from pathlib import Path
from types import UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from rdexfer.errors import ConfigError
from rdexfer.model.names import is_tld


def _is_text(value: object, pattern: str) -> bool:
    return isinstance(value, str) and re.match(pattern, value.strip()) is not None


# For each kind of setting, a test of how a value is written, and the right form. Text is passed on to
# pydantic unless it has a second reading: "1.000" may mean a thousand, and "86400" would be a Unix time.
_FORMS: dict[object, tuple[Callable[[object], bool], str]] = {
    bool: (
        lambda value: isinstance(value, bool) or _is_text(value, r"\D"),
        "true or false",
    ),
    int: (
        lambda value: type(value) is int or _is_text(value, r"[^.]*$"),
        "a whole number with no point or comma, such as 30 or 1000",
    ),
    float: (
        lambda value: type(value) in (int, float) or isinstance(value, str),
        "a number, such as 30 or 0.5",
    ),
    time: (
        lambda value: isinstance(value, time) or _is_text(value, r"\d\d:"),
        'a time of day in UTC, such as 23:59:00 or "23:59"',
    ),
    date: (
        lambda value: isinstance(value, date) or _is_text(value, r"\d{4}-"),
        "a date as YYYY-MM-DD, such as 2024-01-07",
    ),
}


def _kinds(annotation: object) -> Iterator[object]:
    """Yield the types that an annotation allows, without their constraints."""
    if get_origin(annotation) is Annotated:
        yield from _kinds(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for option in get_args(annotation):
            yield from _kinds(option)
    elif isinstance(annotation, type):
        yield annotation


def _describe(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"the decimal number {value}"
    return repr(value) if isinstance(value, str) else str(value)


class Section(BaseModel):
    """A table of the configuration file. It is immutable, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _is_written_as_its_kind(cls, value: object, info: ValidationInfo) -> object:
        """Refuse a value that pydantic would convert, since the result may not be what was meant."""
        annotation = cls.model_fields[info.field_name or ""].annotation
        for kind in _kinds(annotation):
            if kind in _FORMS and value is not None:
                is_right, form = _FORMS[kind]
                if not is_right(value):
                    raise ValueError(f"expected {form}; found {_describe(value)}")
        return value


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """Make a path absolute, taking a relative one from the configuration file's folder."""
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder = info.context["folder"] if info.context else Path.cwd()
    return Path(os.path.abspath(os.path.join(folder, os.path.expanduser(path))))


def _credential_or_file(path: Path, info: ValidationInfo) -> Path:
    """Return systemd's copy of a secret file (LoadCredential=) if there is one, or else `path`.

    That lets one configuration serve both the unit and a root shell.
    """
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and os.path.isfile(copy := Path(credentials, path.name)):
        # Credentials are looked up by file name, so two secrets with one name would get the same value.
        if info.context and (other := info.context["credentials"].setdefault(copy, path)) != path:
            raise ValueError(
                f"the credential {path.name} cannot stand for both {other} and {path}; rename one"
            )
        return copy
    return path


def fingerprint(text: str) -> str:
    """Check an OpenPGP fingerprint, and return it in upper case without spaces."""
    digits = text.replace(" ", "").upper().removeprefix("0X")
    if not re.fullmatch("[0-9A-F]{40}|[0-9A-F]{64}", digits):
        raise ValueError(f"expected a full OpenPGP fingerprint of 40 or 64 hex digits, found {text!r}")
    return digits


def tld(text: str) -> str:
    """Check that `text` is a TLD in its normal form, and return it."""
    if not is_tld(text):
        raise ValueError(
            f"write the TLD {text!r} in lower case, as an A-label (xn--...), with no leading dot"
        )
    return text


def label(text: str) -> str:
    """Check the name of a destination, depositor or store, and return it."""
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9._-]{0,63}", text):
        raise ValueError(f"the name {text!r} must be 1 to 64 letters, digits, dots, hyphens or underscores")
    return text


def host_name(text: str) -> str:
    """Check a host name, and return it in lower case without a final dot."""
    if not re.fullmatch("[A-Za-z0-9_][A-Za-z0-9._-]*", text):
        raise ValueError(f'expected a name like "escrow.example", with no scheme or port; found {text!r}')
    return text.lower().removesuffix(".")


def mail_address(text: str) -> str:
    """Check a bare mail address in ASCII, and return it."""
    atom, domain_label = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+", "[A-Za-z0-9-]+"  # RFC 5321 section 4.1.2
    if not re.fullmatch(rf"{atom}(\.{atom})*@{domain_label}(\.{domain_label})*", text):
        raise ValueError(
            f'expected one address like "ops@registry.example", in ASCII and with no name; found {text!r}'
        )
    return text


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
SecretPath = Annotated[ConfigPath, AfterValidator(_credential_or_file)]
Fingerprint = Annotated[str, AfterValidator(fingerprint)]
TldName = Annotated[str, AfterValidator(tld)]
HostName = Annotated[str, AfterValidator(host_name)]
MailAddress = Annotated[str, AfterValidator(mail_address)]
Label = Annotated[str, AfterValidator(label)]
Seconds = Annotated[float, Field(ge=0, le=1e8)]
Interval = Annotated[float, Field(gt=0, le=1e8)]
Days = Annotated[int, Field(ge=0, le=36500)]
Positive = Annotated[int, Field(gt=0)]
Port = Annotated[int, Field(ge=1, le=65535)]
ProfileName = Literal["none", "icann-rst"]
DataModel = Literal["minimum", "per-registrar", "maximum"]
HostModel = Literal["objects", "attributes"]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def read_secret(path: Path) -> str:
    """Return the first line of a password or passphrase file."""
    try:
        return path.read_text(encoding="utf-8-sig").partition("\n")[0]
    except OSError as error:
        raise ConfigError(f"cannot read the secret in {path}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise ConfigError(f"the secret in {path} is not UTF-8 text") from None
