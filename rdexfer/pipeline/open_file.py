"""Opening one deposit outside the daemon. The ledger knows nothing of it."""

import filecmp
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from rdexfer.config import AgentConfig, Config
from rdexfer.errors import ConfigError, Retryable, Stopping
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import name_in
from rdexfer.openpgp.gnupg import Engine
from rdexfer.openpgp.gnupg.engine import NoSecretKey
from rdexfer.progress import Progress
from rdexfer.ryde.authenticate import Authenticated, Piece, authenticate, pieces_beside, require_sizes
from rdexfer.ryde.opening import Opening
from rdexfer.ryde.unseal import Unsealed, unseal
from rdexfer.scratch import scratch


def open_file(
    config: Config, ryde: Path, out: Path, progress: Progress
) -> tuple[list[Path], tuple[Finding, ...]]:
    """Nothing appears in `out` unless all of the deposit opens, and nothing there is overwritten."""
    with scratch(out) as work:
        engine = Engine(config.openpgp, work, progress)
        unsealed = _unseal(config, engine, _authenticate(config, engine, ryde, work), work)
        top = unsealed.xml.parent
        moves = {top / m.name: out / m.name for m in unsealed.members if not m.name.startswith("../")}
        for source, target in moves.items():
            if target.exists() and not filecmp.cmp(source, target, shallow=False):
                raise ConfigError(f"{target} exists with other contents; open into another folder")
        for source, target in moves.items():
            target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            source.rename(target)
    left_out = (
        codes.UNEXPECTED_MEMBER.finding(
            "the file is outside the deposit's folder, and was left out", file=m.name
        )
        for m in unsealed.members
        if top / m.name not in moves
    )
    return list(moves.values()), (*unsealed.findings, *left_out)


def one_of_each(rydes: Iterable[Path]) -> list[Path]:
    """The first of the given pieces of each deposit, which leads to the others."""
    deposits: dict[object, Path] = {}
    for ryde in rydes:
        deposits.setdefault((ryde.parent.resolve(), name_in(ryde.stem) or ryde.name), ryde)
    return list(deposits.values())


def try_to_open(config: Config, ryde: Path, work: Path, progress: Progress) -> Opening:
    """Unpack below the empty private folder `work`, for a caller that reports on each step."""
    opening, engine = Opening(ryde, work), Engine(config.openpgp, work, progress)
    try:
        opening.signed = _authenticate(config, engine, ryde, work)
        opening.unsealed = _unseal(config, engine, opening.signed, work)
    except FatalFinding as refusal:
        opening.refusal = refusal.finding
    except Stopping:
        raise
    except Retryable as error:
        opening.obstacle = str(error)
        if isinstance(error, NoSecretKey) and not isinstance(config, AgentConfig):
            opening.obstacle = (
                f"{ryde.name} is encrypted only to keys of others. To read it here, add your own key "
                f"{config.openpgp.key} to the destination's recipients and seal it again; or verify the XML"
            )
    return opening


def _unseal(config: Config, engine: Engine, signed: Authenticated, work: Path) -> Unsealed:
    (work / "plain").mkdir()
    return unseal(engine, signed, work / "plain", config.limits)


def _authenticate(config: Config, engine: Engine, ryde: Path, work: Path) -> Authenticated:
    if ryde.suffix != ".ryde":
        raise ConfigError(f"expected a .ryde file, found {ryde.name}")
    beside = pieces_beside(ryde)

    def copied(number: int) -> Piece | None:
        """The bytes that are checked must be the bytes that are decrypted, even in a live inbox."""
        if (piece := beside(number)) is None:
            return None
        require_sizes(piece.ryde.name, piece.ryde.stat().st_size, piece.sig.stat().st_size, config.limits)
        return Piece(*(Path(shutil.copyfile(file, work / file.name)) for file in (piece.ryde, piece.sig)))

    return authenticate(engine, copied, _signers(config, ryde), config.limits.max_pieces)


def _signers(config: Config, ryde: Path) -> Collection[str]:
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
