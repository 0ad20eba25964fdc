"""Warns of what a thin file should have left out."""

from collections.abc import Mapping

from rdexfer.model import codes
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import CONTACT, HEADER
from rdexfer.model.thin import THIN_PROPERTIES, THIN_TYPES
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.rules import references_in
from rdexfer.verify.sql import quoted

_EXPECTED_URIS = {uri_of(HEADER), *(uri for kind in THIN_TYPES for uri in (kind.xml_uri, kind.csv_uri))}


def check_thin_contents(dataset: Dataset, counts: Mapping[str, int]) -> None:
    """Warn of objects other than domains and registrars, and of the ids of contacts.

    Other properties of domains and registrars pass, since working senders keep them.
    """
    code = codes.UNEXPECTED_IN_THIN_FILE
    for uri, number in counts.items():
        if number and uri not in _EXPECTED_URIS:
            message = f"a thin file has only domains and registrars, and this one has {number} of these"
            dataset.job.findings.add(code.finding(message, object=uri, file=dataset.job.xml.name))
    for reference in references_in(dataset.job.format):
        kind, name = reference.kind, reference.field
        if reference.target.name == CONTACT.name and kind.name in THIN_PROPERTIES and dataset.has(kind, name):
            rows = dataset.rows(kind, name, children=kind.field(name).table is not None)
            message = quoted(f"it names its {name}, which a thin file leaves out")
            dataset.report(code, kind.name, f"{rows} WHERE {name} IS NOT NULL", message)
