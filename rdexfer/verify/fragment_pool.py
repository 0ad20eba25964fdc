"""Runs the verifier's `FragmentReader` on the pool of readers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS
from rdexfer.reader import xml_batches
from rdexfer.reader.profile_types import xml_types
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.verify.policies import Rule
from rdexfer.verify.readers import reader_pool
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.xml_fragment import FragmentReader, FragmentResult


def fragment_reader(
    job: VerifyRun, rules: Sequence[Rule], xml_bytes: int, *more: Any, **named: Any
) -> AbstractContextManager[Callable[[XmlFragment], FragmentResult]]:
    """Provide a function that reads a fragment, in the calling thread or in another process.

    Further arguments go to `FragmentReader` after its first three, and must be picklable.
    """
    types = job.profile.schemas, job.format.name, dict(job.options.object_keys)
    use_patterns = xml_bytes >= xml_batches.MIN_BYTES_FOR_PATTERNS
    return reader_pool(job, partial(_new_reader, *types, rules, use_patterns, *more, **named), xml_bytes)


def _new_reader(
    schemas: Sequence[Path], format: FormatName, object_keys: Mapping[str, str], *more: Any, **named: Any
) -> Callable[[XmlFragment], FragmentResult]:
    return FragmentReader(xml_types(load_schemas(schemas, FORMATS[format]), object_keys), *more, **named).read
