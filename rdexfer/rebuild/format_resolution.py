"""Decides the format in which a chain is replayed."""

from dataclasses import replace
from pathlib import Path

from rdexfer.errors import BadDeposit
from rdexfer.model.csv_definitions import Definition
from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS, RFC
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import DELETES
from rdexfer.progress import Progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.manifest import read_manifest

_DRAFTS = [name for name, format in FORMATS.items() if format is not RFC]


def read_deposit(xml: Path, format: FormatName | None, progress: Progress) -> DepositFile:
    """Read a deposit's envelope in `format`, or in the format that it is recognised to have."""
    manifest = read_manifest(xml, progress, format)
    if manifest.misread:
        raise BadDeposit(f"{xml}: {manifest.misread}")
    return DepositFile(xml, manifest)


def read_accepted(xml: Path, format: FormatName | None, progress: Progress) -> DepositFile:
    """Read an archived deposit, which may be from before its TLD was set to `format`.

    A deposit that shows its format is read in that. One that does not can only have been accepted in the
    format of its chain, so it is given every format that it could be in.
    """
    manifest = read_manifest(xml, progress)
    if manifest.sign is None:
        configured = (format,) if format in _DRAFTS else ()
        manifest = replace(manifest, formats=tuple(dict.fromkeys((*configured, *manifest.formats, *_DRAFTS))))
    return DepositFile(xml, manifest)


def in_one_format(chain: list[DepositFile]) -> list[DepositFile]:
    """Return the chain with each deposit read in the one format that all of them can be in."""
    formats = chain[0].outline.formats
    for deposit in chain[1:]:
        if not (shared := tuple(name for name in formats if name in deposit.outline.formats)):
            raise BadDeposit(
                f"the chain is broken: {deposit} is in the format {deposit.envelope.format}, and its base in"
                f" {formats[0]}; a change of format starts with a FULL"
            )
        formats = shared
    namespaces = {each.name: each.uri for d in chain for each in d.outline.definitions if not each.deletes}

    def with_namespace(definition: Definition) -> Definition:
        """Give a <csvDelete> for a registry's own table the namespace of the table with that name."""
        definition = definition.in_format(FORMATS[formats[0]])
        has_none = definition.uri == uri_of(DELETES)
        return (
            replace(definition, uri=namespaces.get(definition.name, definition.uri))
            if has_none
            else definition
        )

    settled = [deposit.outline.in_chain(formats[:1]) for deposit in chain]
    return [
        DepositFile(deposit.xml, replace(own, definitions=tuple(map(with_namespace, own.definitions))))
        for deposit, own in zip(chain, settled, strict=True)
    ]
