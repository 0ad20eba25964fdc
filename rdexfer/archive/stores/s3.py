"""A copy of the archive in an S3 bucket, with Object Lock if configured."""

import base64
import hashlib
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import boto3
import botocore.loaders
import botocore.session
import urllib3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from rdexfer import clock, config
from rdexfer.archive.stores import base
from rdexfer.archive.stores.base import Conflict, Locked, NotFound
from rdexfer.durable import TEMPORARY_PREFIX
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import CHUNK_BYTES
from rdexfer.progress import Progress, no_progress
from rdexfer.text import printable

MAX_PARTS = 10_000  # S3's limit
ATTEMPTS_PER_REQUEST = 2  # the daemon's own retries go on for longer
# The server measures retention by its own clock. S3 refuses every request of a client that is further out.
MAX_CLOCK_SKEW = timedelta(minutes=15)

_FAILURES = (BotoCoreError, ClientError, urllib3.exceptions.HTTPError)
# Another writer came first, or our own request did and its answer was lost.
_LOST_RACE = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchUpload")
_NEVER_SET = (
    "NoSuchObjectLockConfiguration",
    "ObjectLockConfigurationNotFoundError",
    "NoSuchObjectLegalHold",
)
_NO_VERSIONS = ("NotImplemented", "AccessDenied")
# S3 does not say who placed a legal hold, so an empty object in this folder notes each of ours.
_NOTES = "_legal_holds"
_LEGAL_HOLD = "ObjectLockLegalHoldStatus"

# It keeps the API's description, which takes longer to parse than a small deposit takes to verify.
_LOADER = botocore.loaders.create_loader()

Fields = dict[str, Any]


def _session() -> Any:
    """Return a new session: threads cannot share one, and credentials may have been replaced."""
    core = botocore.session.Session()
    session = boto3.session.Session(botocore_session=core)
    core.register_component("data_loader", _LOADER)
    return session


def _client(name: str, settings: config.StoreSettings) -> Any:
    options = Config(
        connect_timeout=settings.timeout_seconds,
        read_timeout=settings.timeout_seconds,
        retries={"mode": "standard", "total_max_attempts": ATTEMPTS_PER_REQUEST},
        s3={"addressing_style": "path" if settings.endpoint else "auto"},
        ignore_configured_endpoint_urls=True,
        # We give each checksum as a header; boto3's own go in trailers, which many servers mishandle.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    if settings.ca_file and not settings.ca_file.is_file():
        raise ConfigError(f"the ca_file of the store {name}, {settings.ca_file}, is not there")
    try:
        return _session().client(
            "s3",
            endpoint_url=settings.endpoint,
            region_name=settings.region,
            aws_access_key_id=settings.access_key_id,
            aws_secret_access_key=settings.secret_key_file and config.read_secret(settings.secret_key_file),
            verify=str(settings.ca_file) if settings.ca_file else True,
            config=options,
        )
    except (ValueError, BotoCoreError) as error:
        raise ConfigError(f"the store {name} cannot be set up: {error}") from error


def _code(error: ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code"))


def _checksum(data: bytes) -> Fields:
    return {"ChecksumSHA256": base64.b64encode(hashlib.sha256(data).digest()).decode()}


class S3Store:
    """A `Store` in an S3 bucket.

    `delete` removes every version, so a file behind a delete marker was deleted by somebody else.
    """

    def __init__(self, name: str, settings: config.StoreSettings) -> None:
        self.name = name
        self._settings = settings
        self._locking = settings.object_lock != "off"
        self._prefix = settings.prefix.strip("/") + "/" if settings.prefix.strip("/") else ""
        self._bucket = {"Bucket": settings.bucket}
        self._s3 = _client(name, settings)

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
        with self._failing_to(f"store {key}"):
            same = base.holds(self, key, sha256, progress)
            if same is False and replace and self.reveal(key, sha256):
                same = True
            if same is None or (replace and not same):
                old = None if same is None else self._readable(key)
                try:
                    with base.open_source(source) as file:
                        size = file.seek(0, io.SEEK_END)
                        file.seek(0)
                        self._add_version(key, file, size, sha256, old, retain_until, progress)
                    return
                except ClientError as error:
                    same = base.holds(self, key, sha256, progress) if _code(error) in _LOST_RACE else None
                    if same is None:
                        raise
        if not same:
            raise Conflict(self.name, key)
        self.reveal(key, sha256)
        self.protect(key, retain_until=retain_until)

    def read(self, key: str, sha256: str | None = None) -> Iterator[bytes]:
        with self._failing_to(f"read {key}"):
            place = (self._hidden(key, sha256) if sha256 else None) or self._object(key)
            try:
                with self._absence(key):
                    body = self._s3.get_object(**place)["Body"]
            except NotFound:
                body = self._s3.get_object(**self._readable(key))["Body"]
            with closing(body):
                yield from body.iter_chunks(CHUNK_BYTES)

    def is_hidden(self, key: str, sha256: str) -> bool:
        with self._failing_to(f"read the versions of {key}"):
            return self._hidden(key, sha256) is not None

    def reveal(self, key: str, sha256: str) -> bool:
        with self._failing_to(f"make {key} current again"):
            if (hidden := self._hidden(key, sha256)) is None:
                return False
            if hidden == self._readable(key):
                for marker in self._versions(key, "DeleteMarkers"):
                    self._s3.delete_object(**marker)
            else:  # the newer versions are not ours to delete
                answer = self._s3.get_object(**hidden)
                with closing(answer["Body"]) as body:
                    self._add_version(key, body, answer["ContentLength"], sha256, hidden, None, no_progress)
            return True

    def list(self, prefix: str) -> Iterator[str]:
        seen = set()
        with self._failing_to("list its files"):
            for entry in self._version_entries(base.folder_prefix(prefix), "Versions"):
                key = entry["Key"].removeprefix(self._prefix)
                # Consoles make empty objects that stand for folders.
                if key and key not in seen and not key.endswith("/") and not key.startswith(f"{_NOTES}/"):
                    seen.add(key)
                    yield key

    def delete(self, key: str) -> None:
        with self._failing_to(f"delete {key}"):
            versions = self._versions(key, "Versions", "DeleteMarkers")
            # The current one goes last, or a refusal would bring back a copy that it had replaced.
            for version in reversed(versions):
                self._delete_version(key, version)

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        if not self._locking:
            return
        with self._failing_to(f"protect {key}"):
            # Every version: ours may be behind somebody else's, and a hold left on one blocks the deletion.
            if not (versions := self._versions(key, "Versions")):
                raise NotFound(self.name, key)
            for version in versions:
                old = self._protection(version)
                if new := self._longer_retention(old, retain_until):
                    retention = {
                        "Mode": new["ObjectLockMode"],
                        "RetainUntilDate": new["ObjectLockRetainUntilDate"],
                    }
                    self._s3.put_object_retention(**version, Retention=retention)
                if legal_hold and _LEGAL_HOLD not in old:
                    self._write_note(self._note_of(version))  # first, so that no crash leaves it foreign
                    self._s3.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
                elif legal_hold is False and _LEGAL_HOLD in old:
                    self._lift_own_hold(version)

    def claim_legal_holds(self, tld: str, keys: Iterable[str]) -> None:
        if not self._locking:
            return
        claimed = f"{_NOTES}/{tld}/claimed"
        with self._failing_to(f"note the legal holds of {tld}"):
            if self._has_note(claimed):
                return
            for key in keys:
                for version in self._versions(key, "Versions"):
                    if _LEGAL_HOLD in self._protection(version):
                        self._write_note(self._note_of(version))
            self._write_note(claimed)

    def sweep(self, prefix: str) -> None:
        with self._failing_to("remove unfinished uploads"):
            for upload in [*self._entries("list_multipart_uploads", base.folder_prefix(prefix), "Uploads")]:
                self._s3.abort_multipart_upload(
                    **self._bucket, Key=upload["Key"], UploadId=upload["UploadId"]
                )

    def probe(self) -> None:
        with self._failing_to("list its bucket"):
            self._s3.list_objects_v2(**self._bucket, Prefix=self._prefix, MaxKeys=1)
        if self._locking:
            with self._failing_to("show Object Lock on its bucket, which object_lock needs"):
                answer = self._s3.get_object_lock_configuration(**self._bucket)
            if answer.get("ObjectLockConfiguration", {}).get("ObjectLockEnabled") != "Enabled":
                raise Retryable(f"the bucket of the store {self.name} does not have Object Lock enabled")
        with self._failing_to("write to its bucket"):
            # An upload that is never completed tests the permission, and leaves nothing that could be locked.
            place = self._bucket | {"Key": f"{self._prefix}{TEMPORARY_PREFIX}probe"}
            upload = place | {"UploadId": self._s3.create_multipart_upload(**place)["UploadId"]}
            try:
                self._s3.upload_part(**upload, PartNumber=1, Body=b"probe")
            finally:
                self._s3.abort_multipart_upload(**upload)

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
        lock = self._protection(old) if old else {}
        lock |= self._longer_retention(lock, retain_until)
        condition = {} if old else {"IfNoneMatch": "*"}
        part_bytes = max(self._settings.part_bytes, math.ceil(size / MAX_PARTS))
        parts = base.verified_chunks(file, key, sha256, part_bytes)
        if size > part_bytes:
            self._upload_parts(place, parts, lock, condition, progress)
        else:
            data = b"".join(parts)
            self._s3.put_object(**place, **lock, **condition, **_checksum(data), Body=data)
            progress(size)
        head = self._s3.head_object(**place)
        if (stored := head["ContentLength"]) != size:
            raise Retryable(f"the store {self.name} has {stored} of the {size} bytes of {key}")
        if old and _LEGAL_HOLD in lock and self._has_note(self._note_of(old)):
            self._write_note(self._note_of(place | {"VersionId": head["VersionId"]}))

    def _upload_parts(
        self, place: Fields, parts: Iterator[bytes], lock: Fields, condition: Fields, progress: Progress
    ) -> None:
        begun = self._s3.create_multipart_upload(**place, **lock, ChecksumAlgorithm="SHA256")
        upload = place | {"UploadId": begun["UploadId"]}
        try:
            sent = []
            for number, data in enumerate(parts, 1):
                part = {"PartNumber": number} | _checksum(data)
                sent.append(part | {"ETag": self._s3.upload_part(**upload, **part, Body=data)["ETag"]})
                progress(len(data))
            self._s3.complete_multipart_upload(**upload, **condition, MultipartUpload={"Parts": sent})
        except BaseException:
            with suppress(*_FAILURES):  # then it is left for `sweep`
                self._s3.abort_multipart_upload(**upload)
            raise

    def _delete_version(self, key: str, version: Fields) -> None:
        try:
            self._s3.delete_object(**version)
        except ClientError as error:
            # The refusal is a bare AccessDenied, the same as for a missing permission. A retention
            # that has only just ended by our clock may not have ended by the server's when it refused.
            protection = self._protection(version, margin=MAX_CLOCK_SKEW)
            if _LEGAL_HOLD in protection and self._has_note(self._note_of(version)):
                reason = "under a legal hold"
            elif _LEGAL_HOLD in protection:
                reason = "under a legal hold that rdexfer did not place; whoever placed it must lift it in S3"
            elif protection:
                reason = f"until {clock.rfc3339(protection['ObjectLockRetainUntilDate'])}"
            else:
                raise
            raise Locked(f"Object Lock keeps {key} in the store {self.name} {reason}") from error

    def _lift_own_hold(self, version: Fields) -> None:
        note = self._note_of(version)
        if not self._has_note(note):
            return
        self._s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
        try:
            self.delete(note)
        except Locked:  # by the bucket's default retention
            self._s3.delete_object(**self._object(note))

    def _note_of(self, version: Fields) -> str:
        """Return the key of the note which says that rdexfer placed the legal hold on this version."""
        name = hashlib.sha256(version["VersionId"].encode()).hexdigest()[:16]
        return f"{_NOTES}/{version['Key'].removeprefix(self._prefix)}.{name}"

    def _write_note(self, note: str) -> None:
        self._s3.put_object(**self._object(note), **_checksum(b""), Body=b"")

    def _has_note(self, note: str) -> bool:
        try:
            with self._absence(note):
                self._s3.head_object(**self._object(note))
        except NotFound:
            return False
        return True

    def _protection(self, place: Fields, margin: timedelta = timedelta()) -> Fields:
        """Return the legal hold, and any retention that ends after `margin` ago, as fields of an upload."""
        # HEAD would do, but on a version it needs the permission to read versions.
        retention = self._lock_setting(self._s3.get_object_retention, place).get("Retention", {})
        fields = {}
        if (until := retention.get("RetainUntilDate")) and until > clock.now() - margin:
            fields = {"ObjectLockMode": retention["Mode"], "ObjectLockRetainUntilDate": until}
        if self._lock_setting(self._s3.get_object_legal_hold, place).get("LegalHold") == {"Status": "ON"}:
            fields[_LEGAL_HOLD] = "ON"
        return fields

    def _lock_setting(self, request: Callable[..., Fields], place: Fields) -> Fields:
        """Return the answer to a request about Object Lock, which is empty if the setting was never made."""
        try:
            return request(**place)
        except ClientError as error:
            if self._locking and _code(error) not in _NEVER_SET:
                raise
            return {}

    def _longer_retention(self, old: Fields, until: datetime | None) -> Fields:
        """Return the fields that extend retention, if any. S3 refuses a past date and any weakening."""
        if not self._locking or until is None:
            return {}
        until = datetime.fromtimestamp(math.ceil(until.timestamp()), UTC)
        if until <= old.get("ObjectLockRetainUntilDate", clock.now()):
            return {}
        mode = (
            "COMPLIANCE" if old.get("ObjectLockMode") == "COMPLIANCE" else self._settings.object_lock.upper()
        )
        return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}

    def _object(self, key: str) -> Fields:
        return self._bucket | {"Key": self._prefix + base.checked_key(key)}

    def _readable(self, key: str) -> Fields:
        """Return the request fields for the newest version that is not a delete marker."""
        if not (versions := self._versions(key, "Versions")):
            raise NotFound(self.name, key)
        return versions[0]

    def _hidden(self, key: str, sha256: str) -> Fields | None:
        """Return the request fields for the version with this digest, unless the current one has it."""
        entries = self._history(key, "Versions")
        earlier = [self._version(entry) for entry in entries if not entry["IsLatest"]]
        if not earlier or (entries[0]["IsLatest"] and self._has_digest(self._object(key), sha256)):
            return None
        return next((version for version in earlier if self._has_digest(version, sha256)), None)

    def _has_digest(self, place: Fields, sha256: str) -> bool:
        digest = hashlib.sha256()
        with closing(self._s3.get_object(**place)["Body"]) as body:
            for chunk in body.iter_chunks(CHUNK_BYTES):
                digest.update(chunk)
        return digest.hexdigest() == sha256

    def _versions(self, key: str, *kinds: str) -> Sequence[Fields]:
        """Return the request fields for each version of a file, newest first."""
        return [self._version(entry) for entry in self._history(key, *kinds)]

    def _version(self, entry: Fields) -> Fields:
        return self._bucket | {name: entry[name] for name in ("Key", "VersionId") if name in entry}

    def _history(self, key: str, *kinds: str) -> Sequence[Fields]:
        name = self._object(key)["Key"]
        found = [entry for entry in self._version_entries(key, *kinds) if entry["Key"] == name]
        return sorted(found, key=lambda entry: not entry["IsLatest"])  # S3 lists each kind newest first

    def _version_entries(self, prefix: str, *kinds: str) -> Iterator[Fields]:
        """Yield the listed versions, or the current files if the server does not list versions."""
        try:
            for entry in self._entries("list_object_versions", prefix, *kinds):
                yield {"IsLatest": False} | entry
        except ClientError as error:
            # Deleting, and Object Lock, cannot do without versions.
            if self._locking or kinds != ("Versions",) or _code(error) not in _NO_VERSIONS:
                raise
            for entry in self._entries("list_objects_v2", prefix, "Contents"):
                yield entry | {"IsLatest": True}

    def _entries(self, operation: str, prefix: str, *kinds: str) -> Iterator[Fields]:
        for page in self._s3.get_paginator(operation).paginate(**self._bucket, Prefix=self._prefix + prefix):
            for kind in kinds:
                yield from page.get(kind, ())

    @contextmanager
    def _absence(self, key: str) -> Iterator[None]:
        """Turn S3's answer for a missing key into `NotFound`."""
        try:
            yield
        except ClientError as error:
            if _code(error) not in ("NoSuchKey", "404"):
                raise
            self._s3.head_bucket(**self._bucket)  # a missing bucket can give the same answer
            raise NotFound(self.name, key) from None

    @contextmanager
    def _failing_to(self, action: str) -> Iterator[None]:
        """Turn any S3 failure into a `Retryable` that names `action`."""
        try:
            yield
        except _FAILURES as error:
            raise Retryable(
                f"the store {self.name} failed to {action}: {printable(str(error), 500)}"
            ) from error
