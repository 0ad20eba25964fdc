"""Checks a deposit against its base, and against the deposits that it covers (RFC 8909 section 2)."""

from collections.abc import Iterator, Sequence

from rdexfer import clock
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.findings import Code
from rdexfer.model.objects import ObjectType
from rdexfer.verify.dataset import FIELD_NAMES, Dataset
from rdexfer.verify.layer import Layer, LayerMetadata
from rdexfer.verify.sql import path_literal, quoted


def link_problems(envelope: Envelope, before: LayerMetadata) -> Iterator[tuple[Code, str]]:
    """Compare a deposit with its base or, for a FULL, with the deposit before it."""
    if envelope.tld and before.tld and envelope.tld != before.tld:
        yield (
            codes.CHAIN_BROKEN,
            f"the TLD is {envelope.tld}, and that of the deposit before it is {before.tld}",
        )
    elif envelope.type is DepositType.FULL:
        return
    elif envelope.repository and before.repository and envelope.repository != before.repository:
        yield (
            codes.CHAIN_BROKEN,
            f"it is of the {envelope.repository}, and its base of the {before.repository}",
        )
    elif envelope.format not in before.formats:
        formats = f"the format is {envelope.format}, and that of its base is {before.formats[0]}"
        yield codes.CHAIN_BROKEN, f"{formats}; a change of format starts with a FULL"
    elif envelope.watermark <= before.watermark:
        ours, theirs = clock.rfc3339(envelope.watermark), clock.rfc3339(before.watermark)
        if envelope.watermark < before.watermark:
            yield codes.WATERMARK_BEFORE_BASE, f"the watermark {ours} is before that of its base, {theirs}"
        else:
            yield codes.WATERMARK_EQUALS_BASE, f"the watermark {ours} is also that of its base"


def id_problems(envelope: Envelope, earlier: Sequence[LayerMetadata]) -> Iterator[tuple[Code, str]]:
    """Report an id that is also that of an earlier deposit (RFC 8909 section 5.1). A resend keeps its id."""
    days = [each.watermark.date() for each in earlier if each.id == envelope.id]
    if others := [day for day in days if day != envelope.watermark.date()]:
        yield codes.DEPOSIT_ID_REUSED, f"its id {envelope.id} is also that of the deposit of {others[-1]}"
    elif envelope.id == envelope.prev_id and envelope.type is not DepositType.FULL:
        yield codes.DEPOSIT_ID_REUSED, f"its id {envelope.id} is also its prevId"


def check_covered_changes(dataset: Dataset, covered: Sequence[Layer]) -> None:
    """Report each object of the base that a covered deposit changed or deleted, and this one leaves alone.

    An object that is not in the base needs no test: if it is left out, it was created and deleted since
    the base. Otherwise the header's counts are wrong.
    """
    if not covered:
        return
    for kind in filter(dataset.has, dataset.kinds):
        inherited = f"(FROM {dataset.objects(kind, *_identifiers(kind))} WHERE origin IS NULL)"
        changes = []
        for number, layer in enumerate(covered):
            if layer.facts.type is DepositType.FULL:
                keys = _changed_in_full(layer, kind, inherited)
            else:
                keys = dataset.keys_ended_by(layer, kind, inherited)
            changes.append(f"SELECT key, {number} AS number FROM ({keys})")
        last_changes = f"SELECT key, max(number) AS number FROM ({' UNION ALL '.join(changes)}) GROUP BY key"
        messages = ", ".join(quoted(_omission(layer.facts)) for layer in covered)
        omitted = f"{inherited} JOIN ({last_changes}) USING (key)"
        dataset.report(codes.CHANGE_OMITTED, kind.name, omitted, f"[{messages}][number + 1]")


def _identifiers(kind: ObjectType) -> list[str]:
    return [field.name for field in kind.fields if field.name in FIELD_NAMES]


def _changed_in_full(layer: Layer, kind: ObjectType, inherited: str) -> str:
    """Return SQL for the keys of the `inherited` objects that a FULL omits, or has with other identifiers.

    The two models do not have the same identifiers, so only objects of one model are compared.
    """
    objects = f"""FROM read_parquet({path_literal(layer.path)}, hive_partitioning = false)
        WHERE kind = {quoted(kind.name)} AND role = 'object'"""
    same = " AND ".join(["true", *(f"o.{name} IS NOT DISTINCT FROM f.{name}" for name in _identifiers(kind))])
    return f"""SELECT o.key FROM {inherited} o LEFT JOIN ({objects}) f ON f.key = o.key
        WHERE f.key IS NULL OR (f.model = o.model AND NOT ({same}))"""


def _omission(covered: LayerMetadata) -> str:
    return (
        f"{covered.type} {covered.id} of {covered.watermark.date()} shows that it was changed or deleted"
        " after the base of this deposit, which neither contains nor deletes it"
    )
