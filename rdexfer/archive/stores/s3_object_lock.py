"""S3 Object Lock: retention, legal holds, and the deletions that they forbid."""

import hashlib
import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

from botocore.exceptions import ClientError

from rdexfer import clock
from rdexfer.archive.stores.base import Locked, NotFound
from rdexfer.archive.stores.s3_bucket import Bucket, Fields, checksum, error_code
from rdexfer.errors import Retryable

# The server measures retention by its own clock. S3 refuses every request of a client that is further out.
MAX_CLOCK_SKEW = timedelta(minutes=15)
_NEVER_SET = (
    "NoSuchObjectLockConfiguration",
    "ObjectLockConfigurationNotFoundError",
    "NoSuchObjectLegalHold",
)
# S3 does not say who placed a legal hold, so an empty object in this folder notes each of ours.
NOTES = "_legal_holds"
_LEGAL_HOLD = "ObjectLockLegalHoldStatus"


class ObjectLock:
    """The protection of a bucket's files. With the mode "off" it adds none, but respects what is there."""

    def __init__(self, bucket: Bucket, mode: str) -> None:
        self._bucket = bucket
        self._s3 = bucket.client
        self._mode = mode.upper()

    def require_enabled(self) -> None:
        """Raise if Object Lock is configured and the bucket does not have it."""
        if not self._bucket.has_object_lock:
            return
        with self._bucket.failing_to("show Object Lock on its bucket, which object_lock needs"):
            answer = self._s3.get_object_lock_configuration(**self._bucket.fields)
        if answer.get("ObjectLockConfiguration", {}).get("ObjectLockEnabled") != "Enabled":
            name = self._bucket.store_name
            raise Retryable(f"the bucket of the store {name} does not have Object Lock enabled")

    def upload_fields(self, old: Fields | None, retain_until: datetime | None) -> Fields:
        """Return the fields that protect an upload, at least as well as the version `old` is protected."""
        fields = self._protection(old) if old else {}
        return fields | self._longer_retention(fields, retain_until)

    def pass_on_hold(self, old: Fields, new: Fields, upload_fields: Fields) -> None:
        """Note the legal hold that the version `new` took over as ours, if it was ours on `old`."""
        if _LEGAL_HOLD in upload_fields and self._has_note(self._note_of(old)):
            self._write_note(self._note_of(new))

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        """Extend the retention of a file, and set or lift our legal hold on it."""
        if not self._bucket.has_object_lock:
            return
        with self._bucket.failing_to(f"protect {key}"):
            # Every version: ours may be behind somebody else's, and a hold left on one blocks the deletion.
            if not (versions := self._bucket.versions(key, "Versions")):
                raise NotFound(self._bucket.store_name, key)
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
        """Note the legal holds on these files as ours, once for each TLD."""
        if not self._bucket.has_object_lock:
            return
        claimed = f"{NOTES}/{tld}/claimed"
        with self._bucket.failing_to(f"note the legal holds of {tld}"):
            if self._has_note(claimed):
                return
            for key in keys:
                for version in self._bucket.versions(key, "Versions"):
                    if _LEGAL_HOLD in self._protection(version):
                        self._write_note(self._note_of(version))
            self._write_note(claimed)

    def delete(self, key: str) -> None:
        """Delete every version of a file. Raises `Locked`."""
        with self._bucket.failing_to(f"delete {key}"):
            versions = self._bucket.versions(key, "Versions", "DeleteMarkers")
            # The current one goes last, or a refusal would bring back a copy that it had replaced.
            for version in reversed(versions):
                self._delete_version(key, version)

    def _delete_version(self, key: str, version: Fields) -> None:
        try:
            self._s3.delete_object(**version)
        except ClientError as error:
            # The refusal is a bare AccessDenied, the same as for a missing permission. A retention
            # that has only just ended by our clock may not have ended by the server's when it refused.
            if reason := self._why_version_locked(key, version, MAX_CLOCK_SKEW):
                raise Locked(reason) from error
            raise

    def why_locked(self, key: str) -> str | None:
        """Return why some version of a file cannot be deleted, or None."""
        with self._bucket.failing_to(f"read the protection of {key}"):
            for version in self._bucket.versions(key, "Versions"):
                if reason := self._why_version_locked(key, version, timedelta()):
                    return reason
        return None

    def _why_version_locked(self, key: str, version: Fields, margin: timedelta) -> str | None:
        protection = self._protection(version, margin)
        if _LEGAL_HOLD in protection and self._has_note(self._note_of(version)):
            reason = "under a legal hold"
        elif _LEGAL_HOLD in protection:
            reason = "under a legal hold that rdexfer did not place; whoever placed it must lift it in S3"
        elif protection:
            reason = f"until {clock.rfc3339(protection['ObjectLockRetainUntilDate'])}"
        else:
            return None
        return f"Object Lock keeps {key} in the store {self._bucket.store_name} {reason}"

    def _lift_own_hold(self, version: Fields) -> None:
        note = self._note_of(version)
        if not self._has_note(note):
            return
        self._s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
        try:
            self.delete(note)
        except Locked:  # by the bucket's default retention
            self._s3.delete_object(**self._bucket.object(note))

    def _note_of(self, version: Fields) -> str:
        """Return the key of the note which says that rdexfer placed the legal hold on this version."""
        name = hashlib.sha256(version["VersionId"].encode()).hexdigest()[:16]
        return f"{NOTES}/{version['Key'].removeprefix(self._bucket.prefix)}.{name}"

    def _write_note(self, note: str) -> None:
        self._s3.put_object(**self._bucket.object(note), **checksum(b""), Body=b"")

    def _has_note(self, note: str) -> bool:
        try:
            with self._bucket.absence(note):
                self._s3.head_object(**self._bucket.object(note))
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
            if self._bucket.has_object_lock and error_code(error) not in _NEVER_SET:
                raise
            return {}

    def _longer_retention(self, old: Fields, until: datetime | None) -> Fields:
        """Return the fields that extend retention, if any. S3 refuses a past date and any weakening."""
        if not self._bucket.has_object_lock or until is None:
            return {}
        if until <= clock.now():  # before rounding up, which gives a date that passes on the way
            return {}
        until = datetime.fromtimestamp(math.ceil(until.timestamp()), UTC)
        if until <= old.get("ObjectLockRetainUntilDate", clock.now()):
            return {}
        mode = "COMPLIANCE" if old.get("ObjectLockMode") == "COMPLIANCE" else self._mode
        return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}
