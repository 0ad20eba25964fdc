"""Verifies several deposits as one chain."""

from collections.abc import Sequence
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.findings import FatalFinding
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.manifest import read_envelope
from rdexfer.verify.report import Options, Report
from rdexfer.verify.run import private_folder
from rdexfer.verify.steps import DEFAULT_OPTIONS, verify


def verify_chain(
    files: Sequence[Path], options: Options = DEFAULT_OPTIONS, progress: Progress = no_progress
) -> list[Report]:
    """A report for each of `files`, given in any order: the chain in its order, then the unreadable."""
    files = list({file.resolve(): file for file in files}.values())
    if len(files) == 1:
        return [verify(files[0], options, progress=progress)]
    envelopes, unreadable = {}, []
    for file in files:
        try:
            envelopes[file] = read_envelope(file, lambda _done: progress(0), options.format)
        except FatalFinding:
            unreadable.append(file)
    reports = []
    with private_folder(options) as folder:
        layers: list[Path] = []  # what the next DIFF builds on
        full: list[Path] = []  # what the next INCR builds on
        for number, file in enumerate(in_order(envelopes), 1):
            type_, layer = envelopes[file].type, folder / f"{number}.layer"
            base = {"FULL": [], "INCR": full, "DIFF": layers}[type_]
            report = verify(
                file,
                options,
                base=base,
                layer=layer if number < len(envelopes) else None,
                previous=layers[-1] if layers else None,
                progress=progress,
            )
            reports.append(report)
            own = [layer] if layer.exists() else []
            follows = own and all(finding.code != codes.CHAIN_BROKEN.name for finding in report.findings)
            layers = [*base, *own] if follows else own
            full = own if type_ == "FULL" else full
    return reports + [verify(file, options, progress=progress) for file in unreadable]


def in_order(envelopes: dict[Path, Envelope]) -> list[Path]:
    """By watermark, except that a DIFF follows the deposit that it names, whatever their watermarks."""
    left = sorted(
        envelopes,
        key=lambda file: (envelopes[file].watermark, envelopes[file].type != DepositType.FULL, file),
    )
    ordered: list[Path] = []

    def builds_on(file: Path, other: Path) -> bool:
        envelope = envelopes[file]
        return file != other and envelope.type == DepositType.DIFF and envelope.prev_id == envelopes[other].id

    while left:
        successors = (file for file in left if ordered and builds_on(file, ordered[-1]))
        free = (file for file in left if not any(builds_on(file, other) for other in left))
        ordered.append(next(successors, None) or next(free, left[0]))
        left.remove(ordered[-1])
    return ordered
