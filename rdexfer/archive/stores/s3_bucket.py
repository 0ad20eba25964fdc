"""The client of an S3 bucket: how its objects and versions are named and listed, and what its errors mean."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import boto3
import botocore.loaders
import botocore.session
import urllib3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from rdexfer import config
from rdexfer.archive.stores import base
from rdexfer.archive.stores.base import NotFound
from rdexfer.errors import ConfigError, Retryable
from rdexfer.text import printable

ATTEMPTS_PER_REQUEST = 2  # the daemon's own retries go on for longer
FAILURES = (BotoCoreError, ClientError, urllib3.exceptions.HTTPError)
_NO_VERSIONS = ("NotImplemented", "AccessDenied")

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


def error_code(error: ClientError) -> str:
    """Return S3's name for an error, such as NoSuchKey."""
    return str(error.response.get("Error", {}).get("Code"))


def checksum(data: bytes) -> Fields:
    """Return the request field with the SHA-256 of a body. AWS requires one wherever retention applies."""
    return {"ChecksumSHA256": base64.b64encode(hashlib.sha256(data).digest()).decode()}


def _storage_class(error: ClientError) -> str:
    """Return the storage class and access tier that an InvalidObjectState error names."""
    details = error.response | error.response.get("Error", {})
    names = [str(details[field]) for field in ("StorageClass", "AccessTier") if details.get(field)]
    return printable(" ".join(names), 100) or "a Glacier class"


class Bucket:
    """The part of a bucket that is one store. Keys are relative to the store's prefix."""

    def __init__(self, store_name: str, settings: config.StoreSettings) -> None:
        self.store_name = store_name
        self.has_object_lock = settings.object_lock != "off"
        self.prefix = settings.prefix.strip("/") + "/" if settings.prefix.strip("/") else ""
        self.fields: Fields = {"Bucket": settings.bucket}
        self.client = _client(store_name, settings)

    def object(self, key: str) -> Fields:
        """Return the request fields for the current version of a file."""
        return self.fields | {"Key": self.prefix + base.checked_key(key)}

    def readable(self, key: str) -> Fields:
        """Return the request fields for the newest version that is not a delete marker."""
        if not (versions := self.versions(key, "Versions")):
            raise NotFound(self.store_name, key)
        return versions[0]

    def versions(self, key: str, *kinds: str) -> Sequence[Fields]:
        """Return the request fields for each version of a file, newest first."""
        return [self.version(entry) for entry in self.history(key, *kinds)]

    def version(self, entry: Fields) -> Fields:
        """Return the request fields for an entry of a listing."""
        return self.fields | {name: entry[name] for name in ("Key", "VersionId") if name in entry}

    def history(self, key: str, *kinds: str) -> Sequence[Fields]:
        """Return the listed entries of one file, the current one first."""
        name = self.object(key)["Key"]
        found = [entry for entry in self.version_entries(key, *kinds) if entry["Key"] == name]
        return sorted(found, key=lambda entry: not entry["IsLatest"])  # S3 lists each kind newest first

    def version_entries(self, prefix: str, *kinds: str) -> Iterator[Fields]:
        """Yield the listed versions, or the current files if the server does not list versions."""
        try:
            for entry in self.entries("list_object_versions", prefix, *kinds):
                yield {"IsLatest": False} | entry
        except ClientError as error:
            # Deleting, and Object Lock, cannot do without versions.
            if self.has_object_lock or kinds != ("Versions",) or error_code(error) not in _NO_VERSIONS:
                raise
            for entry in self.entries("list_objects_v2", prefix, "Contents"):
                yield entry | {"IsLatest": True}

    def entries(self, operation: str, prefix: str, *kinds: str) -> Iterator[Fields]:
        """Yield the entries of these kinds from every page of a listing."""
        for page in self.client.get_paginator(operation).paginate(**self.fields, Prefix=self.prefix + prefix):
            for kind in kinds:
                yield from page.get(kind, ())

    @contextmanager
    def absence(self, key: str) -> Iterator[None]:
        """Turn S3's answer for a missing key into `NotFound`."""
        try:
            yield
        except ClientError as error:
            if error_code(error) not in ("NoSuchKey", "404"):
                raise
            self.client.head_bucket(**self.fields)  # a missing bucket can give the same answer
            raise NotFound(self.store_name, key) from None

    @contextmanager
    def failing_to(self, action: str) -> Iterator[None]:
        """Turn any S3 failure into a `Retryable` that names `action`."""
        try:
            yield
        except FAILURES as error:
            if isinstance(error, ClientError) and error_code(error) == "InvalidObjectState":
                raise base.InColdStorage(self.store_name, action, _storage_class(error)) from error
            raise Retryable(
                f"the store {self.store_name} failed to {action}: {printable(str(error), 500)}"
            ) from error
