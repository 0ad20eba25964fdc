"""The registry's data model and host model: as the operator gives them, or as the deposit suggests."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from rdexfer.config import RstInputs
from rdexfer.config.values import DataModel, HostModel
from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.objects import CONTACT, DOMAIN, HOST, ObjectType
from rdexfer.model.policy import Policy
from rdexfer.reader.manifest import Manifest

REGISTRANT = DOMAIN.field("registrant")


@dataclass(frozen=True)
class Models:
    """A registry's data model and host model, in the terms of ICANN's test suite."""

    data: DataModel
    host: HostModel

    @property
    def has_contacts(self) -> bool:
        return self.data != "minimum"

    @property
    def has_hosts(self) -> bool:
        return self.host == "objects"


def choose_models(
    inputs: RstInputs, counts: Mapping[str, int], manifest: Manifest, policies: Iterable[Policy]
) -> Models:
    """Return the models in `inputs`, and infer from the deposit any that is not given."""

    def has(kind: ObjectType) -> bool:
        uris = (kind.xml_uri, kind.csv_uri or "")
        claimed = any(count.value for count in manifest.envelope.counts if count.uri in uris)
        return claimed or any(counts.get(uri) for uri in uris)

    in_csv = (field and field.is_required for _, field in registrant_fields(manifest))
    data: DataModel = "minimum"
    if has(CONTACT):
        data = "maximum" if any(map(requires_registrant, policies)) or any(in_csv) else "per-registrar"
    return Models(inputs.data_model or data, inputs.host_model or ("objects" if has(HOST) else "attributes"))


def registrant_fields(manifest: Manifest) -> list[tuple[Definition, CsvField | None]]:
    """Return each definition of CSV domains, with its fRegistrant if it has one."""
    return [
        (definition, next((field for field in definition.fields if field.tag == REGISTRANT.csv), None))
        for definition in manifest.definitions
        if definition.kind is DOMAIN and definition.name == DOMAIN.tables[0].name and not definition.deletes
    ]


def last_tag(path: str, policy: Policy) -> str:
    """Return the tag of the last step in one of the policy's paths, with any predicate left on it."""
    prefix, _, local = path.rpartition("/")[2].partition(":")
    return f"{{{dict(policy.namespaces).get(prefix)}}}{local}"


def requires_registrant(policy: Policy) -> bool:
    """Return whether `policy` requires a registrant of every domain."""
    tags = last_tag(policy.scope, policy), last_tag(policy.element, policy)
    return tags == (DOMAIN.xml_tag, REGISTRANT.xml)
