"""Reads a deposit's XML, fragment by fragment, into findings and the dataset."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from rdexfer.model import codes
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import FatalFinding, Findings
from rdexfer.model.keys import comparable_sql
from rdexfer.model.names import THIN
from rdexfer.model.objects import CONTACT, ObjectType
from rdexfer.model.policy import Policy
from rdexfer.model.profile_objects import KEY, ProfileType
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.profile_types import xml_types
from rdexfer.reader.xml_boundaries import MAX_OBJECT_BYTES
from rdexfer.reader.xml_split import read_fragments
from rdexfer.verify.batch_rules import Scan
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.fragment_pool import fragment_reader
from rdexfer.verify.policies import MAX_POLICIES, Rule, Unsupported, compile_policy, why_scope_is_empty
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import buffer_bytes, key_of, read_spool
from rdexfer.verify.tables import Role
from rdexfer.verify.xml_fragment import MAX_NAMES, SEPARATOR, FragmentResult, row_layout


@dataclass
class XmlContents:
    """What was found in all the fragments of a deposit."""

    findings: Findings
    rules: list[Rule]
    container_error: str | None = None
    tags: Counter[str] = field(default_factory=Counter)  # of the members of <contents>
    names: set[str] = field(default_factory=set)  # of the elements and attributes of invalid fragments
    has_deletes: bool = False
    policies: dict[Policy, None] = field(default_factory=dict)  # the deposit's own, in order
    containers_lacking: set[Policy] = field(default_factory=set)
    containers_having: set[Policy] = field(default_factory=set)
    spools: dict[tuple[str, Role], Path] = field(default_factory=dict)
    extra: Scan = field(default_factory=Scan)

    def take(self, piece: FragmentResult) -> None:
        """Add the results of the next fragment."""
        self.names |= piece.names
        self.findings.extend(piece.findings)
        self.container_error = self.container_error or piece.container_error
        self.tags += piece.tags
        if piece.extra:
            self.extra.add(piece.extra)
        self.has_deletes |= piece.has_deletes
        self.policies |= dict.fromkeys(piece.policies)
        self.containers_lacking |= piece.containers_lacking
        self.containers_having |= piece.containers_having


def load_xml(dataset: Dataset, surveyed: Manifest, inherited: Sequence[Policy]) -> XmlContents:
    """Check the XML and put its objects and deletes into the dataset. `inherited` are the base's policies."""
    job, envelope = dataset.job, surveyed.envelope
    dataset.is_full, dataset.tld = envelope.type == DepositType.FULL, envelope.tld
    types = xml_types(job.profile, job.options.object_keys)
    contents = _read(job, surveyed, [*inherited, *surveyed.likely_policies], counts_as_progress=True)
    # A policy binds the objects before it too, so one that the manifest missed costs a second reading.
    if tuple(contents.policies) != surveyed.likely_policies:
        contents = _read(job, surveyed, [*inherited, *contents.policies], counts_as_progress=False)
    contents.extra.policies = contents.policies
    job.extra_scan = contents.extra
    if contents.container_error:
        error = codes.SCHEMA_VALIDATION_ERROR
        job.findings.add(error.finding(contents.container_error, object="deposit", file=job.xml.name))
    job.findings.extend(contents.findings)
    for rule in contents.rules:
        if dataset.is_full and rule.policy in contents.containers_lacking - contents.containers_having:
            job.findings.add(codes.POLICY_ELEMENT_MISSING.finding(rule.message, object="deposit"))
    for kind in (*job.format.kinds, *types.profile.values()):
        for role in (Role.OBJECT, Role.DELETE):
            if spool := contents.spools.get((kind.name, role)):
                _insert(dataset, kind, role, spool)
                spool.unlink()
    return contents


def _read(
    job: VerifyRun, surveyed: Manifest, policies: Iterable[Policy], counts_as_progress: bool
) -> XmlContents:
    envelope = surveyed.envelope
    contents = XmlContents(job.new_findings(), [])
    if job.options.bulk_type == THIN:
        policies = ()  # they describe the full deposit, and may ask for what a thin file leaves out
    thin = not any(
        count.value for count in envelope.counts if count.uri in (CONTACT.xml_uri, CONTACT.csv_uri)
    )
    for policy in _limited(job, dict.fromkeys(policies)):
        try:
            contents.rules.append(compile_policy(policy, job.profile, thin=thin))
        except Unsupported as error:
            message = (
                f"the policy for {policy.element[:200]} in {policy.scope[:200]} was not evaluated: {error}"
            )
            contents.findings.add(codes.POLICY_NOT_EVALUATED.finding(message, object="policy"))
        else:
            if reason := why_scope_is_empty(policy, job.profile):
                message = f"the scope {policy.scope[:200]} can match nothing: {reason}"
                contents.findings.add(codes.POLICY_MATCHES_NOTHING.finding(message, object="policy"))
    with ExitStack() as stack:
        is_thin = job.options.bulk_type == THIN
        read = stack.enter_context(
            fragment_reader(job, contents.rules, surveyed.xml_bytes, is_thin, job.extra_rules)
        )
        options = job.options
        pieces = read_fragments(
            job.xml, read, mapper=job.map, piece_bytes=options.piece_bytes, exact=options.exact_cuts
        )
        spools: dict[tuple[str, Role], BinaryIO] = {}
        for piece in stack.enter_context(closing(pieces)):
            contents.take(piece)
            _limited(job, contents.policies)
            if len(contents.names) > MAX_NAMES:
                message = f"the deposit has more than {MAX_NAMES} different element and attribute names"
                raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=job.xml.name))
            for target, rows in piece.rows.items():
                # RFC 8909 section 5.2: the deletes of a FULL are ignored.
                if envelope.type == DepositType.FULL and target[1] is Role.DELETE:
                    continue
                if target not in spools:
                    contents.spools[target] = job.scratch / f"rows-{len(spools)}"
                    spools[target] = stack.enter_context(open(contents.spools[target], "wb"))
                spools[target].write(rows)
            job.advance(piece.size if counts_as_progress else 0)
    return contents


def _limited(job: VerifyRun, policies: dict[Policy, None]) -> dict[Policy, None]:
    if len(policies) > MAX_POLICIES:
        message = f"more than {MAX_POLICIES} policies are in force"
        raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=job.xml.name))
    return policies


def _insert(dataset: Dataset, kind: ObjectType, role: Role, spool: Path) -> None:
    if isinstance(kind, ProfileType):
        dataset.profile_objects.types[kind.name] = kind
        table = dataset.table(kind.name, role, (name for name in kind.deleted_by if name != KEY))
        names = ("line", *kind.deleted_by)
        values = {name: name for name in names}
    else:
        table = dataset.objects_table(kind) if role is Role.OBJECT else dataset.deletes_table(kind)
        names = row_layout(kind)
        fields = (field for field in kind.fields if field.xml and field.name in table.fields)
        values = {field.name: comparable_sql(field.name, field.form) for field in fields}
        values |= {"key": key_of(kind, values, dataset.tld), "line": "line"}
    columns = dict.fromkeys(names, "VARCHAR") | {"line": "BIGINT"}
    buffer = buffer_bytes(spool, dataset.job.options.memory_mb)
    source = read_spool(spool, columns, SEPARATOR, MAX_OBJECT_BYTES, buffer)
    dataset.insert(table, "xml", values, source, dataset.job.xml.name)
