"""Counts the registry's objects, and compares them with the header (RFC 9022 sections 5.9 and 8)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from rdexfer.model import codes
from rdexfer.model.envelope import Count, DepositType, Envelope
from rdexfer.model.findings import Finding
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import (
    CSV,
    DOMAIN,
    EPP_PARAMS,
    HEADER,
    NNDN,
    OBJECT_TYPES,
    POLICY,
    REGISTRAR,
    ObjectType,
)
from rdexfer.reader.schemas import SchemaSet
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.tables import Role

# Senders differ on whether these are counted.
_PSEUDO_URIS = {uri_of(HEADER), uri_of(POLICY), EPP_PARAMS.xml_uri}
_CSV_URIS = {kind.csv_uri for kind in OBJECT_TYPES}
_THE_COUNT_OF = "the count of"


@dataclass(frozen=True)
class _Group:
    """The header's counts that together describe one set of objects."""

    subject: ObjectType | str  # or the namespace of objects that the dataset does not hold
    model: str | None  # None for both
    rcdn: str | None
    registrar_id: str | None


def count_objects(dataset: Dataset, tags: Mapping[str, int]) -> Counter[str]:
    """By namespace. `tags` counts the members of the deposit's <contents>."""
    counts: Counter[str] = Counter()
    for kind in filter(dataset.has, dataset.job.format.kinds):
        for model, number in dataset.execute(
            f"SELECT model, count(*) FROM {dataset.objects(kind)} GROUP BY 1 ORDER BY 1"
        ):
            counts[_uri(kind, model)] += number
    profile = dataset.job.profile
    in_csv = {table.kind: table.rows for table in dataset.tables if table.role is Role.OBJECT}
    for tag, number in tags.items():
        if tag == CSV:  # its wrapper has the namespace
            counts.update({uri: rows for uri, rows in in_csv.items() if ":" in uri})
        elif tag in profile.content_tags and tag not in profile.kinds and uri_of(tag) not in _CSV_URIS:
            counts[uri_of(tag)] = in_csv.get(uri_of(tag), counts[uri_of(tag)] + number)
    return counts


def reported(counts: Counter[str], envelope: Envelope) -> dict[str, int]:
    """What the header counts, even where we found none, and any other objects."""
    claimed = {count.uri: counts[count.uri] for count in envelope.counts}
    return claimed | {uri: n for uri, n in counts.items() if uri not in (uri_of(HEADER), uri_of(POLICY))}


def check_counts(
    dataset: Dataset, envelope: Envelope, counts: Counter[str], tld: str | None, *, whole_registry: bool
) -> None:
    job, groups = dataset.job, _groups(dataset, envelope, tld)
    parts = {
        kind: _count_parts(dataset, kind, [group for group in groups if group.subject is kind])
        for kind in OBJECT_TYPES
    }
    for group, claims in groups.items():
        name = " and ".join(dict.fromkeys(claim.uri for claim in claims))
        name += f" under {claims[0].rcdn}" * bool(claims[0].rcdn)
        name += f" of registrar {group.registrar_id}" * bool(group.registrar_id)
        if reason := _uncountable(group, envelope):
            job.not_run(f"{_THE_COUNT_OF} {name}", reason)
            continue
        if isinstance(group.subject, str):
            found = counts[group.subject]
        elif group.rcdn or group.registrar_id:
            found = parts[group.subject][group]
        else:
            found = sum(counts[_uri(group.subject, model)] for model in _models(group.subject, group.model))
        for claimed in _totals(claims):
            if claimed < found or (whole_registry and claimed != found):
                holder = "registry, with this deposit applied," if dataset.has_base else "deposit"
                message = f"the header counts {claimed}, and the {holder} has {found}"
                job.findings.add(codes.OBJECT_COUNT_MISMATCH.finding(message, object=name, file=job.xml.name))
    _check_all_are_counted(dataset, groups, counts)


def some_went_uncounted(findings: Iterable[Finding]) -> bool:
    """Whether `check_counts` had to leave out one of the header's counts."""
    return any(f.code == codes.CHECK_NOT_RUN.name and _THE_COUNT_OF in f.message for f in findings)


def _check_all_are_counted(dataset: Dataset, groups: Iterable[_Group], counts: Counter[str]) -> None:
    job, counted = dataset.job, set()
    for group in groups:
        kind = group.subject
        counted |= {kind} if isinstance(kind, str) else {_uri(kind, m) for m in _models(kind, group.model)}
    for uri, found in counts.items():
        if found and uri not in counted | _PSEUDO_URIS:
            message = f"the header has no count for these objects, of which there are {found}"
            job.findings.add(codes.UNEXPECTED_OBJECT.finding(message, object=uri, file=job.xml.name))


def _uri(kind: ObjectType, model: str) -> str:
    return kind.csv_uri if model == "csv" and kind.csv_uri else kind.xml_uri


def _models(kind: ObjectType, model: str | None) -> Sequence[str]:
    return [model] if model else ["xml", "csv"] if kind.csv_uri else ["xml"]


def _groups(dataset: Dataset, envelope: Envelope, tld: str | None) -> dict[_Group, list[Count]]:
    """After a FULL a registry may change its model, so there the counts of both add up."""
    subjects = {uri: (kind, "xml") for uri, kind in _xml_namespaces(dataset.job.profile).items()}
    subjects |= {kind.csv_uri: (kind, "csv") for kind in OBJECT_TYPES if kind.csv_uri}
    groups: dict[_Group, list[Count]] = {}
    for count in envelope.counts:
        kind, model = subjects.get(count.uri, (None, None))
        # Whatever its name, a host or a contact is "related to registrations" in the TLD.
        rcdn = None if count.rcdn == tld and kind not in (DOMAIN, NNDN) else count.rcdn
        registrar_id = count.registrar_id and count.registrar_id.lstrip("+0")
        group = _Group(
            kind or count.uri, model if envelope.type == DepositType.FULL else None, rcdn, registrar_id
        )
        groups.setdefault(group, []).append(count)
    return groups


def _xml_namespaces(profile: SchemaSet) -> dict[str, ObjectType]:
    """Those that stand for one kind. A profile's does if it holds, say, its own domain and nothing else."""
    held: dict[str, set[ObjectType | None]] = {}
    for tag in profile.content_tags:
        held.setdefault(uri_of(tag), set()).add(profile.kinds.get(tag))
    return {uri: kind for uri, (kind, *others) in held.items() if kind and not others}


def _totals(claims: list[Count]) -> list[int]:
    """Namespaces add up, and one that is counted twice must be right both times."""
    values: dict[str, list[int]] = {}
    for claim in claims:
        values.setdefault(claim.uri, []).append(claim.value)
    return sorted({sum(map(min, values.values())), sum(map(max, values.values()))})


def _uncountable(group: _Group, envelope: Envelope) -> str | None:
    kind = group.subject
    if isinstance(kind, str) and envelope.type != DepositType.FULL and kind != uri_of(HEADER):
        return "only a FULL shows how many of these there are"
    if group.rcdn and kind not in (DOMAIN, NNDN):
        return "these objects belong to no one RCDN"
    if group.registrar_id and (isinstance(kind, str) or not (kind is REGISTRAR or _is_sponsored(kind))):
        return "these objects have no sponsoring registrar"
    return None


def _is_sponsored(kind: ObjectType) -> bool:
    return any(field.name == "clID" for field in kind.fields)


def _count_parts(dataset: Dataset, kind: ObjectType, groups: list[_Group]) -> Counter[_Group]:
    """The objects under each RCDN and of each registrar that the header names, in one query."""
    wanted = {group for group in groups if group.rcdn or group.registrar_id}
    found: Counter[_Group] = Counter()
    if not wanted:
        return found
    zone = "regexp_replace(key, '^[^.]*[.]?', '')" if kind in (DOMAIN, NNDN) else "''"
    sponsor = "clID, gurid" if _is_sponsored(kind) else "id, gurid" if kind is REGISTRAR else "NULL, NULL"
    objects = dataset.objects(kind, *(name for name in sponsor.split(", ") if name != "NULL"))
    gurids = dict(dataset.execute(f"SELECT id, gurid FROM {dataset.objects(REGISTRAR)} WHERE id IS NOT NULL"))
    for batch in dataset.batches(f"SELECT model, {zone}, {sponsor}, count(*) FROM {objects} GROUP BY ALL"):
        for model, parent_zone, client, gurid, number in batch:
            labels = (parent_zone or "").split(".")
            rcdns = {None, *(".".join(labels[start:]) for start in range(len(labels)))}
            # The id is IANA's for an accredited registrar, and the registry's own for any other.
            ids = {None, gurid or gurids.get(client) or client}
            for group in (_Group(kind, m, rcdn, id_) for m in (model, None) for rcdn in rcdns for id_ in ids):
                if group in wanted:
                    found[group] += number
    return found
