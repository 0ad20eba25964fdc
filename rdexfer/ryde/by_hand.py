"""Opening one deposit outside the daemon. The ledger knows nothing of it."""

import filecmp
import shutil
from collections.abc import Collection
from pathlib import Path

from rdexfer.config import AgentConfig, Config
from rdexfer.deposit.codes import delivery as codes
from rdexfer.deposit.findings import Finding, Refused
from rdexfer.deposit.names import parse_stem
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError
from rdexfer.files import private_dir
from rdexfer.progress import Progress
from rdexfer.ryde.authenticate import Piece, authenticate, pieces_beside
from rdexfer.ryde.gpg import Engine
from rdexfer.ryde.unseal import Unsealed, unseal


def open_file(
    config: Config, ryde: Path, out: Path, progress: Progress
) -> tuple[list[Path], tuple[Finding, ...]]:
    """Nothing appears in `out` unless all of the deposit opens, and nothing there is overwritten."""
    make_dirs(out, 0o700)
    with private_dir(out, ".rdexfer-") as work:
        unsealed = open_into(config, ryde, work, progress)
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


def open_into(config: Config, ryde: Path, work: Path, progress: Progress) -> Unsealed:
    """Unpack below the empty private folder `work`."""
    if ryde.suffix != ".ryde":
        raise ConfigError(f"expected a .ryde file, found {ryde.name}")
    beside = pieces_beside(ryde)

    def copied(number: int) -> Piece | None:
        """The bytes that are checked must be the bytes that are decrypted, even in a live inbox."""
        if (piece := beside(number)) is None:
            return None
        return Piece(*(Path(shutil.copyfile(file, work / file.name)) for file in (piece.ryde, piece.sig)))

    engine = Engine(config.openpgp, work, progress)
    signed = authenticate(engine, copied, _signers(config, ryde), config.limits.max_pieces)
    (work / "plain").mkdir()
    return unseal(engine, signed, work / "plain", config.limits)


def _signers(config: Config, ryde: Path) -> Collection[str]:
    if not isinstance(config, AgentConfig):
        return [config.openpgp.key]
    name, _ = parse_stem(ryde.stem) or (None, 0)
    if name is None:
        return sorted({signer for tld in config.tld_names for signer in config.signers_of(tld)})
    if name.tld not in config.depositor_of:
        raise Refused(codes.TLD_NOT_PERMITTED.finding(f"no depositor has the TLD {name.tld}", file=ryde.name))
    return config.signers_of(name.tld)
