"""Writes a thin file from a FULL deposit of either model.

No markup is copied. The file is built from the values in `model.thin`, so nothing else can reach it.
"""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from rdexfer.clock import rfc3339
from rdexfer.model.envelope import Envelope
from rdexfer.model.namespaces import URIS, uri_of
from rdexfer.model.objects import DOMAIN, HEADER
from rdexfer.model.thin import THIN_PROPERTIES, THIN_TYPES
from rdexfer.reader.batches import ChildRows, ObjectBatch
from rdexfer.rebuild.markup import ObjectMarkup, escape
from rdexfer.rebuild.references import References, unmix_name_servers
from rdexfer.rebuild.state import RegistryState

_PREFIXES = ("rde", "rdeHeader", "rdeDomain", "rdeRegistrar", "domain")
_DIGEST_MODULUS = 2**256
# The CSV model may name a sponsor by GURID and a name server by ROID. These are read only to be resolved.
_TO_READ = THIN_PROPERTIES | {
    DOMAIN.name: (*THIN_PROPERTIES[DOMAIN.name], DOMAIN.by_name["gurid"], DOMAIN.by_name["hostRoid"])
}


@dataclass(frozen=True)
class ThinContents:
    """What a thin file holds."""

    counts: dict[str, int]  # the objects of each namespace
    digest: str  # the same for two files with the same watermark and objects, in any order
    warnings: tuple[str, ...]


def write_thin(state: RegistryState, xml: Path) -> ThinContents:
    """Write the thin file of `state` to the new file `xml`."""
    full, tld, references = state.manifest, state.required_tld(), References.of(state)
    markup = {kind.name: ObjectMarkup(kind, THIN_PROPERTIES[kind.name]) for kind in THIN_TYPES}
    found: Counter[str] = Counter()
    unknown_hosts = 0
    with xml.open("xb") as out:
        opening = _opening(full.envelope).encode()
        out.write(opening)
        digest = _number_for(opening)
        for batch in state.batches(_TO_READ):
            if batch.model == "csv":
                references.name_registrars(batch)
                unknown_hosts += len(references.name_hosts(batch))
                unmix_name_servers(batch)
            elements = [
                f"{element}\n".encode() for element in markup[batch.kind.name].of(_kept_values(batch))
            ]
            out.writelines(elements)
            digest += sum(map(_number_for, elements))
            found[batch.kind.name] += len(batch)
        counts = {kind.xml_uri: found[kind.name] for kind in THIN_TYPES}
        out.write(_closing(tld, counts).encode())
    warnings = []
    if unknown_hosts:
        warnings.append(f"{unknown_hosts} name servers are left out, because no host has their ROID")
    return ThinContents(counts, f"{digest % _DIGEST_MODULUS:064x}", tuple(warnings))


def _kept_values(batch: ObjectBatch) -> ObjectBatch:
    """Return the values of each property to keep. Several are sorted, since their order means nothing."""
    kept = replace(batch, columns={}, tables={})
    for property in THIN_PROPERTIES[batch.kind.name]:
        name = property.name
        if property.table:
            rows = batch.rows(name)
            pairs = sorted(
                {
                    (parent, value)
                    for parent, value in zip(rows.parents, rows.column(name), strict=True)
                    if value
                }
            )
            kept.tables[property.table] = ChildRows(
                [parent for parent, _ in pairs], {name: [value for _, value in pairs]}
            )
        else:
            kept.columns[name] = [value or None for value in batch.column(name)]
    return kept


def _number_for(markup: bytes) -> int:
    """Return the SHA-256 of `markup` as a number. A sum of these does not depend on their order."""
    return int.from_bytes(hashlib.sha256(markup).digest())


def _opening(envelope: Envelope) -> str:
    """Return the file up to its first object. The id depends only on the date."""
    namespaces = "".join(f'\n  xmlns:{prefix}="{URIS[prefix]}"' for prefix in _PREFIXES)
    uris = (uri_of(HEADER), *(kind.xml_uri for kind in THIN_TYPES))
    menu = "".join(f"<rde:objURI>{uri}</rde:objURI>\n" for uri in uris)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<rde:deposit type="FULL" id="thin{envelope.watermark:%Y%m%d}"{namespaces}>\n'
        f"<rde:watermark>{rfc3339(envelope.watermark)}</rde:watermark>\n"
        f"<rde:rdeMenu>\n<rde:version>1.0</rde:version>\n{menu}</rde:rdeMenu>\n"
        "<rde:contents>\n"
    )


def _closing(tld: str, counts: dict[str, int]) -> str:
    """Return the file after its last object. RFC 9022 lets the header stand anywhere."""
    lines = "".join(f'<rdeHeader:count uri="{uri}">{n}</rdeHeader:count>\n' for uri, n in counts.items())
    return (
        f"<rdeHeader:header>\n<rdeHeader:tld>{escape(tld)}</rdeHeader:tld>\n{lines}</rdeHeader:header>\n"
        "</rde:contents>\n</rde:deposit>\n"
    )
