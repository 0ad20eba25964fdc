"""A copy of the archive in an S3 bucket, with Object Lock if configured."""

import base64
import hashlib
import io
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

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
    """A `Store` in an S3 bucket."""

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
            if same is None or (replace and not same):
                # A replacement is a new version, and takes over the protection of the old one.
                old = self._protection(self._object(key)) if same is False else {}
                lock = old | self._longer_retention(old, retain_until)
                try:
                    self._upload(key, source, sha256, lock, {} if replace else {"IfNoneMatch": "*"}, progress)
                    return
                except ClientError as error:
                    same = base.holds(self, key, sha256, progress) if _code(error) in _LOST_RACE else None
                    if same is None:
                        raise
        if not same:
            raise Conflict(self.name, key)
        self.protect(key, retain_until=retain_until)

    def read(self, key: str) -> Iterator[bytes]:
        with self._failing_to(f"read {key}"):
            with self._absence(key):
                body = self._s3.get_object(**self._object(key))["Body"]
            with closing(body):
                yield from body.iter_chunks(CHUNK_BYTES)

    def list(self, prefix: str) -> Iterator[str]:
        with self._failing_to("list its files"):
            for entry in self._entries("list_objects_v2", base.folder_prefix(prefix), "Contents"):
                if not entry["Key"].endswith("/"):  # consoles make empty objects that stand for folders
                    yield entry["Key"].removeprefix(self._prefix)

    def delete(self, key: str) -> None:
        with self._failing_to(f"delete {key}"):
            # The current one goes last, or a refusal would bring back a copy that it had replaced.
            for version in self._versions(key, "Versions", "DeleteMarkers"):
                self._delete_version(key, version)

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        if not self._locking:
            return
        place = self._object(key)
        with self._failing_to(f"protect {key}"), self._absence(key):
            old = self._protection(place)
            if new := self._longer_retention(old, retain_until):
                retention = {
                    "Mode": new["ObjectLockMode"],
                    "RetainUntilDate": new["ObjectLockRetainUntilDate"],
                }
                self._s3.put_object_retention(**place, Retention=retention)
            if legal_hold is not None:
                # Every version: a hold left on a replaced one would block the deletion for ever.
                for version in self._versions(key, "Versions"):
                    self._s3.put_object_legal_hold(
                        **version, LegalHold={"Status": "ON" if legal_hold else "OFF"}
                    )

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

    def _upload(
        self, key: str, source: Path | bytes, sha256: str, lock: Fields, condition: Fields, progress: Progress
    ) -> None:
        place = self._object(key)
        with base.open_source(source) as file:
            size = file.seek(0, io.SEEK_END)
            file.seek(0)
            part_bytes = max(self._settings.part_bytes, math.ceil(size / MAX_PARTS))
            parts = base.verified_chunks(file, key, sha256, part_bytes)
            if size > part_bytes:
                self._upload_parts(place, parts, lock, condition, progress)
            else:
                data = b"".join(parts)
                self._s3.put_object(**place, **lock, **condition, **_checksum(data), Body=data)
                progress(size)
        if (stored := self._s3.head_object(**place)["ContentLength"]) != size:
            raise Retryable(f"the store {self.name} has {stored} of the {size} bytes of {key}")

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
            if "ObjectLockLegalHoldStatus" in protection:
                reason = "under a legal hold"
            elif protection:
                reason = f"until {clock.rfc3339(protection['ObjectLockRetainUntilDate'])}"
            else:
                raise
            raise Locked(f"Object Lock keeps {key} in the store {self.name} {reason}") from error

    def _protection(self, place: Fields, margin: timedelta = timedelta()) -> Fields:
        """Return the legal hold, and any retention that ends after `margin` ago, as fields of an upload."""
        head = self._s3.head_object(**place)
        fields = {}
        if (until := head.get("ObjectLockRetainUntilDate")) and until > clock.now() - margin:
            fields = {"ObjectLockMode": head["ObjectLockMode"], "ObjectLockRetainUntilDate": until}
        if head.get("ObjectLockLegalHoldStatus") == "ON":
            fields["ObjectLockLegalHoldStatus"] = "ON"
        return fields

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

    def _versions(self, key: str, *kinds: str) -> Iterator[Fields]:
        """Yield the request fields for each version of a file, the current one last."""
        place = self._object(key)
        found = [
            entry
            for entry in self._entries("list_object_versions", key, *kinds)
            if entry["Key"] == place["Key"]
        ]
        for entry in sorted(found, key=lambda entry: bool(entry.get("IsLatest"))):
            yield place | {"VersionId": entry["VersionId"]}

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
