"""Opens one sealed deposit for a command. The ledger is not involved."""

import filecmp
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from rdexfer.config import AgentConfig, Config
from rdexfer.errors import ConfigError, Retryable, Stopping
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import name_in
from rdexfer.openpgp import Engine, open_engine
from rdexfer.openpgp.base import NoSecretKey
from rdexfer.pipeline.page_cache import written_behind
from rdexfer.pipeline.sealed import OpenedDeposit, open_sealed
from rdexfer.progress import Progress
from rdexfer.ryde.as_signed import FormerSigners, checking_as_signed
from rdexfer.ryde.authenticate import (
    Authenticated,
    Piece,
    authenticate,
    files_beside,
    pieces_beside,
    require_sizes,
)
from rdexfer.ryde.file_names import extension_of, parse_file_name
from rdexfer.ryde.opening import Opening
from rdexfer.scratch import scratch

_PLAIN = "plain"  # the folder below the scratch folder that a deposit is unpacked into


def open_file(
    config: Config, ryde: Path, out: Path, progress: Progress, former: FormerSigners | None = None
) -> tuple[list[Path], tuple[Finding, ...]]:
    """Unpack a sealed deposit into `out`, and return the files written and the findings.

    Nothing appears in `out` unless all of the deposit unpacks, and nothing there is overwritten. A wrong name
    or unreadable XML is reported and does not stop it, since the operator needs the files to see the fault.
    With `former`, signatures are checked as of the time they were made.
    """
    with scratch(out) as work:
        engine = open_engine(config.openpgp, work, progress)
        signed = _authenticate(config, engine, ryde, work, former)
        with written_behind(work / _PLAIN):
            opened = _open(config, engine, signed, ryde, work)
        if opened.unsealed is None:
            assert opened.failure is not None
            raise FatalFinding(opened.failure)
        top = opened.unsealed.xml.parent
        outside = [member.name for member in opened.members if member.name.startswith("../")]
        moves = {top / m.name: out / m.name for m in opened.members if m.name not in outside}
        for source, target in moves.items():
            if target.exists() and not filecmp.cmp(source, target, shallow=False):
                raise ConfigError(f"{target} exists with other contents; open into another folder")
        for source, target in moves.items():
            target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            source.rename(target)
    findings = [finding for finding in opened.findings if finding.file not in outside]
    message = "the file is outside the deposit's folder, and was left out"
    findings += (codes.UNEXPECTED_MEMBER.finding(message, file=name) for name in outside)
    return list(moves.values()), tuple(findings)


def one_of_each(rydes: Iterable[Path]) -> list[Path]:
    """Return the first of the given pieces of each deposit. The other pieces are found from it."""
    deposits: dict[tuple[Path, str], Path] = {}
    for ryde in rydes:
        name = parse_file_name(ryde.name)
        deposits.setdefault((ryde.parent.resolve(), name.label if name else ryde.name), ryde)
    return list(deposits.values())


def try_to_open(config: Config, ryde: Path, work: Path, progress: Progress) -> Opening:
    """Unpack a deposit below the empty private folder `work`. Faults are returned, and not raised."""
    opening = Opening(ryde, work)
    engine = open_engine(config.openpgp, work, progress)
    try:
        opening.signed = _authenticate(config, engine, ryde, work)
        opened = _open(config, engine, opening.signed, ryde, work)
    except FatalFinding as refusal:
        opening.refusal = refusal.finding
    except Stopping:
        raise
    except Retryable as error:
        opening.local_error = str(error)
        if isinstance(error, NoSecretKey) and not isinstance(config, AgentConfig):
            opening.local_error = (
                f"{ryde.name} is encrypted only to keys of others. To read it here, add your own key "
                f"{config.openpgp.key} to the destination's recipients and seal it again; or verify the XML"
            )
    else:
        opening.unsealed, opening.checks = opened.unsealed, opened.checks
        if opened.unsealed is None:  # otherwise the verifier reports what is wrong with the XML
            opening.refusal = opened.failure
    return opening


def _open(config: Config, engine: Engine, signed: Authenticated, ryde: Path, work: Path) -> OpenedDeposit:
    plain = work / _PLAIN
    plain.mkdir()
    file_names = [path.name for path in files_beside(ryde)]
    only_tld = next(iter(config.tld_names)) if len(config.tld_names) == 1 else None
    return open_sealed(engine, signed, file_names, plain, config.limits, only_tld)


def _authenticate(
    config: Config, engine: Engine, ryde: Path, work: Path, former: FormerSigners | None = None
) -> Authenticated:
    if extension_of(ryde.name) != "ryde":
        raise ConfigError(f"expected a .ryde file, found {ryde.name}")
    beside = pieces_beside(ryde)

    def copy(file: Path) -> Path:
        name = parse_file_name(file.name)
        return Path(shutil.copyfile(file, work / (name.standard if name else file.name)))

    def copied(number: int) -> Piece | None:
        """Copy a piece, so that the bytes that are checked are those decrypted, even in a live inbox."""
        if (piece := beside(number)) is None:
            return None
        require_sizes(piece.ryde.name, piece.ryde.stat().st_size, piece.sig.stat().st_size, config.limits)
        return Piece(copy(piece.ryde), copy(piece.sig))

    pinned, max_pieces = _signers(config, ryde), config.limits.max_pieces
    if former is None:
        return authenticate(engine, copied, pinned, max_pieces)
    with checking_as_signed(engine, work, pinned, former) as checker:
        return authenticate(engine, copied, checker.signers(pinned), max_pieces, as_signed=checker)


def _signers(config: Config, ryde: Path) -> Collection[str]:
    """Return the fingerprints of the keys that may have signed `ryde`."""
    if not isinstance(config, AgentConfig):
        return [config.openpgp.key]
    name = name_in(ryde.stem)
    if name is None:
        return sorted({signer for tld in config.tld_names for signer in config.signers_of(tld)})
    if name.tld not in config.depositor_of:
        raise FatalFinding(
            codes.TLD_NOT_PERMITTED.finding(f"no depositor has the TLD {name.tld}", file=ryde.name)
        )
    return config.signers_of(name.tld)
