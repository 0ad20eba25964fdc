"""Runs the verifier's `FragmentReader` on the pool of readers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS
from rdexfer.reader import xml_batches
from rdexfer.reader.profile_types import xml_types
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.verify.batch_rules import ExtraRules
from rdexfer.verify.policies import Rule
from rdexfer.verify.readers import reader_pool
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.xml_fragment import FragmentReader, FragmentResult


def fragment_reader(
    job: VerifyRun, rules: Sequence[Rule], xml_bytes: int, is_thin: bool, extra: ExtraRules | None
) -> AbstractContextManager[Callable[[XmlFragment], FragmentResult]]:
    """Provide a function that reads a fragment, in the calling thread or in another process."""
    types = job.profile.schemas, job.format.name, dict(job.options.object_keys)
    use_patterns = xml_bytes >= xml_batches.MIN_BYTES_FOR_PATTERNS
    return reader_pool(job, partial(_new_reader, *types, rules, use_patterns, is_thin, extra), xml_bytes)


def _new_reader(
    schemas: Sequence[Path],
    format: FormatName,
    object_keys: Mapping[str, str],
    rules: Sequence[Rule],
    use_patterns: bool,
    is_thin: bool,
    extra: ExtraRules | None,
) -> Callable[[XmlFragment], FragmentResult]:
    types = xml_types(load_schemas(schemas, FORMATS[format]), object_keys)
    return FragmentReader(types, rules, use_patterns, is_thin, extra).read
