"""A rebuild from start to end: select and verify the chain, then replay it or convert it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

from rdexfer.errors import ConfigError
from rdexfer.model.envelope import FormatName
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.rebuild.chain import select
from rdexfer.rebuild.conversion.steps import convert_chain
from rdexfer.rebuild.format_resolution import read_accepted
from rdexfer.rebuild.output import refuse_existing, staging
from rdexfer.rebuild.state import Model
from rdexfer.rebuild.steps import Rebuilt, only_alive, read_deposits, replay_accepted, sole_tld, write_chain
from rdexfer.verify import Options


def rebuild(
    files: Sequence[Path],
    out: Path,
    *,
    sqlite: Path | None = None,
    tld: str | None = None,
    format: FormatName | None = None,
    scratch: Path | None = None,
    accepted: bool = False,
    progress: Progress = no_progress,
    schemas: Sequence[Path] = (),
    object_keys: Mapping[str, str] | None = None,
    force: bool = False,
    model: Model | None = None,
) -> Rebuilt:
    """Write into `out` the registry as of the newest of `files`, and a database of it to `sqlite`.

    The files are verified first. Unless the newest passes with its whole chain, `BadDeposit` is raised and
    nothing is written. With `force`, the newest complete chain is rebuilt anyway, with warnings.

    `tld` is the TLD the deposits must be of, and names the result where they have no header.
    `format` is the one to read them in; without it, each is recognised. The result has the chain's.
    `schemas` and `object_keys` describe the registry's profile, as in `Options`.
    `scratch` holds identifiers while the work lasts; without it they are kept inside `out`.
    `accepted` says that the caller has verified `files`, and that they are one chain in its order.
    `model` is "xml" or "csv", to convert the result to that model of RFC 9022. What it cannot hold raises
    `BadDeposit`, or with `force` is left out with a warning.
    `progress` gets each byte of the chain's files once, and in a conversion those of a replayed FULL too.
    """
    if not files:
        raise ConfigError("a rebuild needs at least one deposit")
    if model not in (None, *get_args(Model)):
        raise ConfigError(f'the model must be "xml" or "csv", not {model!r}')
    options = Options(
        tld=tld, format=format, schemas=tuple(schemas), scratch=scratch, object_keys=object_keys or {}
    )
    if accepted:
        return rebuild_accepted(files, out, sqlite, options, progress, lenient=True, model=model, force=force)
    deposits, unreadable = read_deposits(files, format, force, only_alive(progress))
    sole_tld(deposits, tld)
    if sqlite:
        refuse_existing(sqlite)
    with staging(out) as stage:
        selection = select(deposits, replace(options, scratch=scratch or stage), force, only_alive(progress))
        if model and _may_have_other_model(selection.chain, model):
            has_faults = bool(selection.warnings)
            rebuilt = convert_chain(
                selection.chain, model, out, sqlite, options, progress, has_faults=has_faults, force=force
            )
        else:
            rebuilt = write_chain(selection.chain, out, sqlite, options, progress, lenient=force)
    left_out = (*((deposit.xml, reason) for deposit, reason in selection.left_out.items()), *unreadable)
    return replace(rebuilt, warnings=(*selection.warnings, *rebuilt.warnings), left_out=left_out)


def rebuild_accepted(
    files: Sequence[Path],
    out: Path,
    sqlite: Path | None,
    options: Options,
    progress: Progress,
    *,
    lenient: bool,
    model: Model | None,
    force: bool,
) -> Rebuilt:
    """Do what `replay_accepted` does, in `model` if one is given. Only `force` allows a loss."""
    if model:
        chain = [read_accepted(xml, options.format, only_alive(progress)) for xml in files]
        if _may_have_other_model(chain, model):
            return convert_chain(
                chain, model, out, sqlite, options, progress, has_faults=lenient, force=force
            )
    return replay_accepted(files, out, sqlite, options, progress, lenient=lenient)


def _may_have_other_model(chain: list[DepositFile], model: Model) -> bool:
    """Tell whether there may be something to convert. Manifests list CSV tables, but not XML objects."""
    return model == "csv" or any(deposit.outline.definitions for deposit in chain)
