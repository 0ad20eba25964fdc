"""A copy of the archive in an S3 bucket, with Object Lock if configured."""

import hashlib
import io
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from botocore.exceptions import ClientError

from rdexfer import config
from rdexfer.archive.stores import base, s3_upload
from rdexfer.archive.stores.base import Conflict, NotFound
from rdexfer.archive.stores.s3_bucket import Bucket, Fields, checksum, error_code
from rdexfer.archive.stores.s3_object_lock import NOTES, ObjectLock
from rdexfer.durable import TEMPORARY_PREFIX
from rdexfer.errors import Retryable
from rdexfer.files import CHUNK_BYTES
from rdexfer.progress import Progress, no_progress

# Another writer came first, or our own request did and its answer was lost.
_LOST_RACE = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchUpload")


class S3Store:
    """A `Store` in an S3 bucket.

    `delete` removes every version, so a file behind a delete marker was deleted by somebody else.
    """

    def __init__(self, name: str, settings: config.StoreSettings) -> None:
        self.name = name
        self._part_bytes = settings.part_bytes
        self._bucket = Bucket(name, settings)
        self._s3 = self._bucket.client
        self._lock = ObjectLock(self._bucket, settings.object_lock)

    def put(
        self,
        key: str,
        source: Path | bytes,
        sha256: str,
        *,
        retain_until: datetime | None = None,
        replace: bool = False,
        progress: Progress = no_progress,
    ) -> None:
        with self._bucket.failing_to(f"store {key}"):
            same = base.holds(self, key, sha256, progress)
            if same is False and replace and self.reveal(key, sha256):
                same = True
            if same is None or (replace and not same):
                old = None if same is None else self._bucket.readable(key)
                try:
                    with base.open_source(source) as file:
                        size = file.seek(0, io.SEEK_END)
                        file.seek(0)
                        self._add_version(key, file, size, sha256, old, retain_until, progress)
                    return
                except ClientError as error:
                    same = (
                        base.holds(self, key, sha256, progress) if error_code(error) in _LOST_RACE else None
                    )
                    if same is None:
                        raise
        if not same:
            raise Conflict(self.name, key)
        self.reveal(key, sha256)
        self.protect(key, retain_until=retain_until)

    def read(self, key: str, sha256: str | None = None) -> Iterator[bytes]:
        with self._bucket.failing_to(f"read {key}"):
            place = (self._hidden(key, sha256) if sha256 else None) or self._object(key)
            try:
                with self._bucket.absence(key):
                    body = self._s3.get_object(**place)["Body"]
            except NotFound:
                body = self._s3.get_object(**self._bucket.readable(key))["Body"]
            with closing(body):
                yield from body.iter_chunks(CHUNK_BYTES)

    def is_hidden(self, key: str, sha256: str) -> bool:
        with self._bucket.failing_to(f"read the versions of {key}"):
            return self._hidden(key, sha256) is not None

    def reveal(self, key: str, sha256: str) -> bool:
        with self._bucket.failing_to(f"make {key} current again"):
            if (hidden := self._hidden(key, sha256)) is None:
                return False
            if hidden == self._bucket.readable(key):
                for marker in self._bucket.versions(key, "DeleteMarkers"):
                    self._s3.delete_object(**marker)
            else:  # the newer versions are not ours to delete
                answer = self._s3.get_object(**hidden)
                with closing(answer["Body"]) as body:
                    self._add_version(key, body, answer["ContentLength"], sha256, hidden, None, no_progress)
            return True

    def list(self, prefix: str) -> Iterator[str]:
        return self._keys(prefix, "Versions")

    def list_with_deleted(self, prefix: str) -> Iterator[str]:
        return self._keys(prefix, "Versions", "DeleteMarkers")

    def _keys(self, prefix: str, *kinds: str) -> Iterator[str]:
        seen = set()
        with self._bucket.failing_to("list its files"):
            for entry in self._bucket.version_entries(base.folder_prefix(prefix), *kinds):
                key = entry["Key"].removeprefix(self._bucket.prefix)
                # Consoles make empty objects that stand for folders.
                if key and key not in seen and not key.endswith("/") and not key.startswith(f"{NOTES}/"):
                    seen.add(key)
                    yield key

    def why_locked(self, key: str) -> str | None:
        return self._lock.why_locked(key)

    def delete(self, key: str) -> None:
        self._lock.delete(key)

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        self._lock.protect(key, retain_until=retain_until, legal_hold=legal_hold)

    def claim_legal_holds(self, tld: str, keys: Iterable[str]) -> None:
        self._lock.claim_legal_holds(tld, keys)

    def sweep(self, prefix: str) -> None:
        with self._bucket.failing_to("remove unfinished uploads"):
            for upload in [
                *self._bucket.entries("list_multipart_uploads", base.folder_prefix(prefix), "Uploads")
            ]:
                self._s3.abort_multipart_upload(
                    **self._bucket.fields, Key=upload["Key"], UploadId=upload["UploadId"]
                )

    def probe(self) -> None:
        bucket = self._bucket
        with bucket.failing_to("list its bucket"):
            self._s3.list_objects_v2(**bucket.fields, Prefix=bucket.prefix, MaxKeys=1)
        self._lock.require_enabled()
        with bucket.failing_to("write to its bucket"):
            place = bucket.fields | {"Key": f"{bucket.prefix}{TEMPORARY_PREFIX}probe"}
            s3_upload.upload_and_abort(self._s3, place)

    def _object(self, key: str) -> Fields:
        return self._bucket.object(key)

    def _add_version(
        self,
        key: str,
        file: BinaryIO,
        size: int,
        sha256: str,
        old: Fields | None,
        retain_until: datetime | None,
        progress: Progress,
    ) -> None:
        """Upload a new file, or a version that replaces `old` and takes over its protection."""
        place = self._object(key)
        lock = self._lock.upload_fields(old, retain_until)
        condition = {} if old else {"IfNoneMatch": "*"}
        part_bytes = s3_upload.part_size(size, self._part_bytes)
        parts = base.verified_chunks(file, key, sha256, part_bytes)
        if size > part_bytes:
            s3_upload.upload_parts(self._s3, place, parts, lock, condition, progress)
        else:
            data = b"".join(parts)
            self._s3.put_object(**place, **lock, **condition, **checksum(data), Body=data)
            progress(size)
        head = self._s3.head_object(**place)
        if (stored := head["ContentLength"]) != size:
            raise Retryable(f"the store {self.name} has {stored} of the {size} bytes of {key}")
        if old:
            self._lock.pass_on_hold(old, place | {"VersionId": head.get("VersionId")}, lock)

    def _hidden(self, key: str, sha256: str) -> Fields | None:
        """Return the request fields for the version with this digest, unless the current one has it."""
        entries = self._bucket.history(key, "Versions")
        earlier = [self._bucket.version(entry) for entry in entries if not entry["IsLatest"]]
        if not earlier or (entries[0]["IsLatest"] and self._has_digest(self._object(key), sha256)):
            return None
        return next((version for version in earlier if self._has_digest(version, sha256)), None)

    def _has_digest(self, place: Fields, sha256: str) -> bool:
        digest = hashlib.sha256()
        with closing(self._s3.get_object(**place)["Body"]) as body:
            for chunk in body.iter_chunks(CHUNK_BYTES):
                digest.update(chunk)
        return digest.hexdigest() == sha256
