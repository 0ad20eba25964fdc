"""A conversion from start to end: write the other model, name what is lost, verify and publish."""

from dataclasses import replace
from pathlib import Path

from rdexfer.errors import BadDeposit
from rdexfer.model.findings import Severity
from rdexfer.progress import Progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.rebuild.conversion.carried import Conversion
from rdexfer.rebuild.conversion.to_csv import write_csv
from rdexfer.rebuild.conversion.to_xml import write_xml
from rdexfer.rebuild.output import refuse_existing, staging
from rdexfer.rebuild.state import Model, state_of_chain
from rdexfer.rebuild.steps import Rebuilt, only_alive, publish_full, result_name, sole_tld
from rdexfer.verify import Options, verify


def convert_chain(
    chain: list[DepositFile],
    model: Model,
    out: Path,
    sqlite: Path | None,
    options: Options,
    progress: Progress,
    *,
    has_faults: bool,
    force: bool,
) -> Rebuilt:
    """Put the registry as of the end of `chain` into `out`, in `model`.

    `has_faults` says that the chain may not pass verification, so that even a lone FULL is replayed.
    Without `force`, raises `BadDeposit` if `model` cannot hold all of the registry.
    """
    tld, alive = sole_tld(chain, options.tld), only_alive(progress)
    xml = out / result_name(tld, chain[-1].date, "full")
    for target in filter(None, (xml, sqlite)):
        refuse_existing(target)
    with staging(out) as stage:
        # The work has personal data, so it stays beside the result. A replay corrects a faulty header.
        in_stage = replace(options, scratch=stage)
        with state_of_chain(
            chain, in_stage, progress, lenient=has_faults or force, replay=has_faults
        ) as state:
            conversion = Conversion(state, model, stage / xml.name)
            write = write_xml if model == "xml" else write_csv
            write(conversion)
        warnings = [*state.warnings, *conversion.warnings, *_loss_warnings(conversion, force)]
        report = verify(conversion.xml, replace(options, scratch=options.scratch or stage), progress=alive)
        if errors := [finding for finding in report.findings if finding.severity is Severity.ERROR]:
            fault = f"the result in the {model.upper()} model fails verification: {errors[0]}"
            if not force:
                raise BadDeposit(f"nothing was written, because {fault}. --force writes it anyway")
            warnings.append(fault)
        envelope = publish_full(conversion.xml, out, sqlite, options, "rfc", tld, alive)
    return Rebuilt(xml, envelope, report.counts, tuple(deposit.xml for deposit in chain), tuple(warnings))


def _loss_warnings(conversion: Conversion, force: bool) -> list[str]:
    """Return a warning for each thing that was lost or made up. Without `force`, a loss is an error."""
    model, lost = f"the {conversion.model.upper()} model", list(conversion.losses.lines())
    if lost and not force:
        listed = "".join(f"\n  {line}" for line in lost)
        raise BadDeposit(
            f"nothing was written, because {model} cannot hold:{listed}\n--force converts the rest"
        )
    return [
        *(f"{model} cannot hold {line}" for line in lost),
        *(f"{model} requires what the deposit does not have: {line}" for line in conversion.made_up.lines()),
    ]
