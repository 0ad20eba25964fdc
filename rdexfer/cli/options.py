"""The options and parameter types that several commands share, and the context that they run in."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import installed, service_user
from rdexfer.cli.root_tasks import OutputFile
from rdexfer.errors import ConfigError, RdexferError
from rdexfer.text import printable

if TYPE_CHECKING:
    from rdexfer.context import C, Context

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
DEPOSIT_TYPE = click.Choice(["full", "diff", "incr", "thin"], case_sensitive=False)
# The side of each command or group that serves only one.
_SIDE_OF = {
    "registry": "registry",
    "seal": "registry",
    "agent": "agent",
    "archive": "agent",
    "report": "agent",
}


class _Parsed(click.ParamType):  # type: ignore[type-arg]
    """A parameter type that converts with a function, and reports its `ValueError` as a usage error."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"expected a date as YYYY-MM-DD, found {text!r}") from None


def _tld(text: str) -> str:
    from rdexfer.model.envelope import normal_name
    from rdexfer.model.names import is_tld

    if not is_tld(name := normal_name(text)):
        raise ValueError(f"{text!r} is not a TLD")
    return name


def _setting(name: str) -> Callable[[str], Any]:
    """Return a parser that applies the check `name` of config/values.py, which is imported on first use."""

    def parse(text: str) -> Any:
        from rdexfer.config import values

        return getattr(values, name)(text)

    return parse


def _text(text: str) -> str:
    if not text.strip() or not text.isprintable() or len(text) > 255:
        raise ValueError("expected one line of 1 to 255 characters")
    return text


def _object_key(text: str) -> tuple[str, str]:
    # A type may be written with its namespace URI, which can contain "=". A property cannot.
    object_type, _, property = (part.strip() for part in text.rpartition("="))
    if not object_type or not property:
        raise ValueError(f"expected TYPE=PROPERTY, found {text!r}")
    return object_type, property


def _one_key_for_each_type(
    _context: click.Context, _parameter: click.Parameter, pairs: tuple[tuple[str, str], ...]
) -> dict[str, str]:
    keys: dict[str, str] = {}
    for object_type, property in pairs:
        if keys.setdefault(object_type, property) != property:
            raise click.BadParameter(f"{object_type!r} has two keys: {keys[object_type]!r} and {property!r}")
    return keys


def output_file(mode: int = 0o644, *, overwrite: bool = True) -> _Parsed:
    """Return the type of an option that names a file to write. It is checked before any change of user."""

    def parse(text: str) -> OutputFile:
        path = Path(text)
        if os.path.isdir(path):
            raise ValueError(f"{path} is a directory")
        if not os.path.isdir(path.parent):
            raise ValueError(f"there is no folder {path.parent}")
        if not overwrite and os.path.lexists(path):
            raise ValueError(f"{path} exists, and this command overwrites nothing; choose another name")
        return OutputFile(path, mode)

    return _Parsed("file", parse)


OBJECT_KEY = _Parsed("key", _object_key)
DATE = _Parsed("date", _date)
TLD = _Parsed("tld", _tld)
TEXT = _Parsed("text", _text)
FINGERPRINT = _Parsed("fingerprint", _setting("fingerprint"))
LABEL = _Parsed("name", _setting("label"))

tld_argument = click.argument("tld", type=TLD)
json_output = click.option(
    "--json", "as_json", is_flag=True, help="Write one JSON document to standard output."
)
out_folder = click.option("--out", type=FOLDER, required=True, help="The folder to write to.")
deposit_files = click.argument("files", metavar="DEPOSIT.xml...", type=FILE, nargs=-1, required=True)
deposit_format = click.option(
    "--format",
    type=click.Choice(["rfc", "draft-2011", "draft-2013"]),
    help="Read deposits as this format.  [default: recognised from each]",
)
schemas = click.option(
    "--schema", "schemas", type=FILE, multiple=True, help="A profile schema (RFC 9022 section 7)."
)
# The command receives a dict from type to property.
object_keys = click.option(
    "--key",
    "object_keys",
    type=OBJECT_KEY,
    multiple=True,
    metavar="TYPE=PROPERTY",
    callback=_one_key_for_each_type,
    help="The property that identifies an object type that a profile adds. Repeat it for each type.",
)
first_date = click.option("--from", "first", type=DATE, help="The first watermark date.")
last_date = click.option("--to", "last", type=DATE, help="The last watermark date.")


def config(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config with its default, and run the command as the user who owns that side's state."""

    @functools.wraps(command)
    def run(**_parameters: Any) -> Any:
        context = click.get_current_context()
        path = context.params["path"] = context.params["path"] or _default_config(context)
        become_side_owner(path)
        try:
            return command(**context.params)
        except RdexferError as error:
            error.args = (service_user.with_original_names(str(error)), *error.args[1:])
            raise

    help = f"The configuration file.  [default: ${installed.VARIABLE}, or the side installed on this host]"
    return click.option("--config", "-c", "path", type=NEW_FILE, help=help)(run)


def _default_config(context: click.Context) -> Path:
    """Return the configuration for a command without --config, and name it if another might be expected."""
    while context.parent and context.parent.parent:
        context = context.parent
    path, is_one_of_several = installed.default_config(_SIDE_OF.get(context.command.name or ""))
    if is_one_of_several:
        click.echo(f"rdexfer: using {printable(str(path))}", err=True)
    return path


def become_side_owner(path: Path) -> None:
    """Become the owner of the state that `path` configures, if this is root. Call it before `load`."""
    service_user.become_owner(_state_folders(path), path)


def _state_folders(path: Path) -> Iterator[Path]:
    """Yield the folders of the state and the keys. The file is read only if they are asked for."""
    from rdexfer.config.loading import load_without_tlds

    try:
        settings = load_without_tlds(path)
    except ConfigError:
        return  # the command reports it
    yield from (settings.daemon.state_dir, settings.openpgp.home)


def require_owner(folder: Path) -> None:
    """Become the owner of `folder` for good, if this is root and the folder is another user's."""
    if context := click.get_current_context(silent=True):
        service_user.become_owner([folder], context.params.get("path"))


@contextmanager
def working(settings: C, activity: str | None = None) -> Iterator[Context[C]]:
    """Yield a command's ledger and scratch folder, with a progress bar if it names an activity."""
    from rdexfer.cli.output import progress_bar
    from rdexfer.context import opened
    from rdexfer.service import logs

    require_owner(settings.daemon.state_dir)
    logs.configure(settings.log.model_copy(update={"level": "warning"}))
    with progress_bar(activity) as progress, opened(settings, progress) as context:
        yield context


def require_dates_in_order(first: date | None, last: date | None) -> None:
    if first and last and first > last:
        raise ConfigError(f"--from {first} is after --to {last}")
