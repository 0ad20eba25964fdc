"""Counts the objects in the dataset, and reports where model/counts.py finds the header wrong."""

from collections import Counter
from collections.abc import Mapping, Sequence

from rdexfer.model import codes
from rdexfer.model.counts import Inventory, UncheckedCount, has_rcdn, reported, sponsor_field, standard_uri
from rdexfer.model.envelope import Count, DepositType, Envelope
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import HEADER, OBJECT_TYPES, POLICY, REGISTRAR, ObjectType
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.report import CheckType
from rdexfer.verify.sql import quoted

__all__ = ["check_counts", "count_objects", "reported"]

_THE_COUNT_OF = "the count of"


def count_objects(dataset: Dataset, tags: Mapping[str, int]) -> Counter[str]:
    """Count the registry's objects by namespace. `tags` counts the members of the deposit's <contents>."""
    counts = _count_tracked_objects(dataset, changes_only=False)
    counts.update({uri_of(tag): tags[tag] for tag in (HEADER, POLICY) if tag in tags})
    return counts


def check_counts(
    dataset: Dataset, envelope: Envelope, counts: Counter[str], tld: str | None, *, whole_registry: bool
) -> None:
    """Compare the header's counts with `counts`, which `count_objects` returned, and add the findings."""
    job, is_full = dataset.job, envelope.type == DepositType.FULL
    changes_only = not is_full and not dataset.has_base
    if changes_only:
        counts = Counter({**counts, **_count_tracked_objects(dataset, changes_only)})
    inventory = Inventory(envelope, tld, has_profile_totals=is_full or bool(job.profile.schemas))
    inventory.declare_elements(job.profile.content_tags, job.profile.kinds)
    for uri, number in counts.items():
        inventory.add(uri, number)
    _add_details(inventory, dataset, changes_only)

    holder = "registry, with this deposit applied," if dataset.has_base else "deposit"
    for result in inventory.compare(whole_registry=whole_registry):
        subject = _subject(result.claims)
        if isinstance(result, UncheckedCount):
            job.not_run(f"{_THE_COUNT_OF} {subject}", result.reason, CheckType.HEADER_COUNT)
        elif not is_full and (reason := _why_not_followed(dataset, result.claims[0].uri)):
            job.not_run(f"{_THE_COUNT_OF} {subject}", reason, CheckType.HEADER_COUNT)
        else:
            message = f"the header counts {result.claimed}, and the {holder} has {result.found}"
            job.findings.add(codes.OBJECT_COUNT_MISMATCH.finding(message, object=subject, file=job.xml.name))
    for uri, found in inventory.uncounted().items():
        message = f"the header has no count for these objects, of which there are {found}"
        job.findings.add(codes.UNEXPECTED_OBJECT.finding(message, object=uri, file=job.xml.name))
    if whole_registry:  # otherwise a sponsor's IANA id may be unknown
        for uri, found in inventory.outside_selections().items():
            message = (
                f"the header's counts select by rcdn or registrarId, and leave out {found} of these objects"
            )
            job.findings.add(codes.OBJECTS_NOT_COUNTED.finding(message, object=uri, file=job.xml.name))


def _why_not_followed(dataset: Dataset, uri: str) -> str | None:
    """Return why the number of a namespace's objects is unknown after a DIFF or INCR, if it is."""
    if uri == uri_of(POLICY):
        return "only a FULL shows how many of these there are"
    if uri in dataset.profile_objects.with_bad_keys:
        return "their key does not identify these objects"
    return None


def _subject(claims: Sequence[Count]) -> str:
    """Name the objects that some counts of the header describe together."""
    words = [" and ".join(dict.fromkeys(claim.uri for claim in claims))]
    if claims[0].rcdn:
        words.append(f"under {claims[0].rcdn}")
    if claims[0].registrar_id:
        words.append(f"of registrar {claims[0].registrar_id}")
    return " ".join(words)


def _count_tracked_objects(dataset: Dataset, changes_only: bool) -> Counter[str]:
    counts: Counter[str] = Counter()
    dataset.profile_objects.settle()
    for kind in filter(dataset.has, (*dataset.job.format.kinds, *dataset.profile_objects.types.values())):
        objects = _objects(dataset, kind, changes_only)
        for model, number in dataset.execute(f"SELECT model, count(*) FROM {objects} GROUP BY 1 ORDER BY 1"):
            counts[standard_uri(kind, model)] += number
    return counts


def _add_details(inventory: Inventory, dataset: Dataset, changes_only: bool) -> None:
    """Give the inventory the objects' zones and sponsors, with one query for each type that needs it."""
    wanted = inventory.detailed_uris()
    if not wanted:
        return
    registrars = dataset.objects(REGISTRAR)
    inventory.gurids.update(dataset.execute(f"SELECT id, gurid FROM {registrars} WHERE id IS NOT NULL"))
    rcdns = ", ".join(map(quoted, inventory.rcdns)) or "NULL"
    zone = f"CASE WHEN key IN ({rcdns}) THEN key ELSE regexp_replace(key, '^[^.]*', '*') END"
    for kind in OBJECT_TYPES:
        if kind.xml_uri not in wanted:
            continue
        sponsor = sponsor_field(kind)
        fields = (sponsor, "gurid") if sponsor else ()
        columns = f"model, {zone if has_rcdn(kind) else 'NULL'}, {', '.join(fields) or 'NULL, NULL'}"
        objects = _objects(dataset, kind, changes_only, *fields)
        for batch in dataset.batches(f"SELECT {columns}, count(*) FROM {objects} GROUP BY ALL"):
            for model, name, registrar, gurid, number in batch:
                inventory.add_detail(standard_uri(kind, model), name or "", registrar, gurid, number)


def _objects(dataset: Dataset, kind: ObjectType, changes_only: bool, *fields: str) -> str:
    """Return SQL for the objects to count. One that a DIFF or INCR has twice is still one object.

    `changes_only` says that the dataset holds a DIFF or INCR without its base.
    """
    objects = dataset.objects(kind, *fields)
    if not (changes_only or dataset.has_base):
        return objects
    latest = "key IS NULL OR row_number() OVER (PARTITION BY key ORDER BY origin DESC, position DESC) = 1"
    if changes_only:
        return f"(FROM {objects} QUALIFY {latest})"
    return f"(FROM {objects} WHERE layer = 0 UNION ALL FROM {objects} WHERE layer > 0 QUALIFY {latest})"
