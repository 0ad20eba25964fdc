"""Applies the suite's rules to CSV objects, and to XML objects if the verifier has not already done so."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from rdexfer.files import private_dir
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Findings
from rdexfer.model.objects import CONTENTS, OBJECT_TYPES, POLICY
from rdexfer.model.policy import read_policy
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.records import tidy
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import MIN_BYTES_FOR_PATTERNS, XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.rst.csv_objects import has_stray_quote
from rdexfer.rst.rules import Rules
from rdexfer.verify.batch_rules import Scan
from rdexfer.verify.csv_batches import spool_objects
from rdexfer.verify.csv_spools import SpooledBatch
from rdexfer.verify.policies import MAX_POLICIES
from rdexfer.verify.readers import map_fragments, reader_pool
from rdexfer.verify.run import VerifyRun


def scan_xml(job: VerifyRun, manifest: Manifest, rules: Rules) -> Scan:
    """Check every XML object against `rules`. Raises `FatalFinding` if the XML cannot be read."""
    use_patterns = manifest.xml_bytes >= MIN_BYTES_FOR_PATTERNS
    factory, whole = partial(_fragment_scanner, job.options.schemas, rules, use_patterns), Scan()
    with closing(map_fragments(job, factory, manifest.xml_bytes)) as parts:
        for size, part in parts:
            whole.add(part)
            job.advance(size)
            if len(whole.policies) > MAX_POLICIES:
                message = f"there are over {MAX_POLICIES} policies"
                raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message))
    return whole


def _fragment_scanner(
    schemas: tuple[Path, ...], rules: Rules, use_patterns: bool
) -> Callable[[XmlFragment], tuple[int, Scan]]:
    reader = XmlBatchReader(load_schemas(schemas), rules.selection, use_patterns=use_patterns)

    def scan(piece: XmlFragment) -> tuple[int, Scan]:
        parsed = reader.parse(piece)
        part = rules.check(reader.batches(parsed).values())
        part.policies = dict.fromkeys(map(read_policy, parsed.root.iterfind(f"{CONTENTS}/{POLICY}")))
        return piece.size, part

    return scan


def scan_csv(job: VerifyRun, manifest: Manifest, rules: Rules, found: Scan) -> None:
    """Check every CSV object against `rules`, and add the results to `found`."""
    for kind in OBJECT_TYPES:
        definitions = [d for d in manifest.definitions if d.kind is kind and not d.deletes]
        if not definitions:
            continue
        with private_dir(job.scratch) as folder:
            try:
                batches = spool_objects(job, kind, definitions, rules.selection[kind.name], folder)
            except FatalFinding as refusal:
                found.unread[kind.name] = refusal.finding
                continue
            factory = partial(_batch_scanner, kind.name, rules)
            size = sum(end - start for batch in batches for _, start, end in batch.parts)
            with (
                reader_pool(job, factory, size) as scan,
                closing(job.map(scan, batches)) as parts,
            ):
                for part in parts:
                    found.add(part)
                    job.advance()


def _batch_scanner(kind_name: str, rules: Rules) -> Callable[[SpooledBatch], Scan]:
    [kind] = (kind for kind in OBJECT_TYPES if kind.name == kind_name)
    return lambda spooled: rules.check([spooled.read(kind, tidy)])


def stray_quotes(job: VerifyRun, manifest: Manifest) -> Findings:
    """Return a finding for each CSV file that has a quote in an unquoted field. All must be readable."""
    findings = Findings()
    for definition in (definition for definition in manifest.definitions if not definition.deletes):
        for file in definition.files:
            if has_stray_quote(job, definition, file):
                message = "a field that is not in quotes has a quote in it, which RFC 4180 forbids"
                findings.add(codes.INVALID_CSV.finding(message, file=file.reference))
    return findings
