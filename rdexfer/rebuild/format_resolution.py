"""Settles the format in which a chain is replayed."""

from dataclasses import replace
from pathlib import Path

from rdexfer.errors import BadDeposit
from rdexfer.model.csv_definitions import Definition
from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS, RFC
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import DELETES
from rdexfer.progress import Progress
from rdexfer.reader.manifest import read_manifest
from rdexfer.rebuild.chain import DepositFile

_DRAFTS = [name for name, format in FORMATS.items() if format is not RFC]


def read_deposit(xml: Path, format: FormatName | None, accepted: bool, progress: Progress) -> DepositFile:
    """An archive may hold deposits from before its TLD was set to `format`. Their own signs then stand."""
    surveyed = read_manifest(xml, progress, None if accepted else format)
    if surveyed.misread:
        raise BadDeposit(f"{xml}: {surveyed.misread}")
    if accepted and surveyed.sign is None:
        # It can only have been accepted in the format of its chain, whatever was configured then.
        configured = (format,) if format in _DRAFTS else ()
        surveyed = replace(surveyed, formats=tuple(dict.fromkeys((*configured, *surveyed.formats, *_DRAFTS))))
    return DepositFile(xml, surveyed)


def in_one_format(chain: list[DepositFile]) -> list[DepositFile]:
    formats = chain[0].outline.formats
    for deposit in chain[1:]:
        if not (shared := tuple(name for name in formats if name in deposit.outline.formats)):
            raise BadDeposit(
                f"the chain is broken: {deposit} is in the format {deposit.envelope.format}, and its base in"
                f" {formats[0]}; a change of format starts with a FULL"
            )
        formats = shared
    homes = {each.name: each.uri for d in chain for each in d.outline.definitions if not each.deletes}

    def at_home(definition: Definition) -> Definition:
        """A <csvDelete> for a registry's own table has only its name to go by."""
        definition = definition.in_format(FORMATS[formats[0]])
        homeless = definition.uri == uri_of(DELETES)
        return replace(definition, uri=homes.get(definition.name, definition.uri)) if homeless else definition

    settled = [deposit.outline.in_chain(formats[:1]) for deposit in chain]
    return [
        DepositFile(deposit.xml, replace(own, definitions=tuple(map(at_home, own.definitions))))
        for deposit, own in zip(chain, settled, strict=True)
    ]
