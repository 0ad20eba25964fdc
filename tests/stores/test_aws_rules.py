"""Rules that AWS documents and the local server does not enforce. Hooks in the client stand in for AWS."""

import base64
import hashlib
import io
import re
from datetime import timedelta

import pytest

from rdexfer import clock
from rdexfer.archive import damage
from rdexfer.archive.stores import NotFound
from rdexfer.errors import RdexferError
from rdexfer.ledger import received_deposits
from tests.stores.test_stores import KEY, LARGE, bucket_store, put, read, sha256
from tests.support import ROOT

pytest.importorskip("botocore")
from botocore.awsrequest import AWSResponse
from botocore.exceptions import ClientError

from rdexfer.archive.stores import s3_bucket, s3_upload

cluster = pytest.mark.cluster
MIB, GIB = 1024**2, 1024**3

# The IAM action that each operation needs.
ACTIONS = {
    "AbortMultipartUpload": "AbortMultipartUpload",
    "CompleteMultipartUpload": "PutObject",
    "CreateMultipartUpload": "PutObject",
    "DeleteObject": "DeleteObject",
    "GetObject": "GetObject",
    "GetObjectLegalHold": "GetObjectLegalHold",
    "GetObjectLockConfiguration": "GetBucketObjectLockConfiguration",
    "GetObjectRetention": "GetObjectRetention",
    "HeadBucket": "ListBucket",
    "HeadObject": "GetObject",
    "ListMultipartUploads": "ListBucketMultipartUploads",
    "ListObjectVersions": "ListBucketVersions",
    "ListObjectsV2": "ListBucket",
    "PutObject": "PutObject",
    "PutObjectLegalHold": "PutObjectLegalHold",
    "PutObjectRetention": "PutObjectRetention",
    "UploadPart": "PutObject",
}


def actions_for(operation, fields):
    action = ACTIONS[operation]
    if action in ("GetObject", "DeleteObject") and "VersionId" in fields:
        action += "Version"
    extras = {"ObjectLockMode": "PutObjectRetention", "ObjectLockLegalHoldStatus": "PutObjectLegalHold"}
    return {action} | {extra for field, extra in extras.items() if field in fields}


def documented_actions(with_object_lock):
    section = (ROOT / "docs/cluster.md").read_text().partition("### Permissions")[2].partition("\n#")[0]
    rows = [row for row in section.splitlines() if row.startswith("|")]
    chosen = [row for row in rows if with_object_lock or "Object Lock" not in row]
    return set(re.findall(r"`(\w+)`", "".join(chosen)))


def use_everything(s3, store, bucket):
    at = {"Bucket": bucket, "Key": "copy/" + KEY}
    store.probe()
    with pytest.raises(NotFound):
        read(store)
    put(store, LARGE)
    store.protect(KEY, legal_hold=True)
    store.claim_legal_holds("example", [KEY])
    put(store, b"repaired", replace=True)
    assert read(store) == b"repaired"
    s3.client.delete_object(**at)
    if store.is_hidden(KEY, sha256(b"repaired")):  # only in a bucket with versions
        assert store.reveal(KEY, sha256(b"repaired"))
        store.protect(KEY, legal_hold=False)
    store.delete(KEY)
    put(store, b"kept")
    store.protect(KEY, retain_until=clock.now() + timedelta(days=1))
    s3.client.create_multipart_upload(**at)
    store.sweep("example")
    assert list(store.list("")) == [KEY]


@cluster
def test_documented_actions_are_those_of_every_request_in_the_code(s3):
    def enforce(params, model, **_):
        needed = actions_for(model.name, params)
        if not needed <= allowed:
            raise ClientError({"Error": {"Code": "AccessDenied"}}, model.name)
        operations.add(model.name)
        used.update(needed)

    operations, used = set(), set()
    for mode in "off", "governance":
        allowed = documented_actions(with_object_lock=mode != "off")
        store, bucket = bucket_store(s3, mode)
        store._s3.meta.events.register("provide-client-params.s3", enforce)
        use_everything(s3, store, bucket)
    # Under default retention the note of a lifted hold cannot be deleted, and gets a delete marker.
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}}
    s3.client.put_object_lock_configuration(
        Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule}
    )
    store.probe()
    for legal_hold in True, False:
        store.protect(KEY, legal_hold=legal_hold)
    assert used == allowed

    source = "".join(path.read_text() for path in (ROOT / "rdexfer/archive/stores").glob("s3*.py"))
    words = set(re.findall(r'[."](\w+)', source))
    assert {name for method, name in store._s3.meta.method_to_api_mapping.items() if method in words} == (
        operations
    )


@cluster
def test_every_body_is_sent_with_its_checksum(s3):
    def note(request, event_name, **_):
        body = request.body.getvalue() if request.body else b""
        expected = base64.b64encode(hashlib.sha256(body).digest())
        sent.append((event_name.rpartition(".")[2], request.headers.get("x-amz-checksum-sha256") == expected))

    store, bucket = bucket_store(s3, "governance")
    sent = []
    for operation in "PutObject", "UploadPart":
        store._s3.meta.events.register(f"before-send.s3.{operation}", note)
    store.probe()
    assert sent == [("UploadPart", True)]
    use_everything(s3, store, bucket)
    assert set(sent) == {("PutObject", True), ("UploadPart", True)}


@pytest.mark.parametrize(
    ("size", "preferred", "expected"),
    [
        (0, 16 * MIB, 16 * MIB),
        (160_000 * MIB, 16 * MIB, 16 * MIB),
        (160_000 * MIB + 1, 16 * MIB, 16 * MIB + 1),
        (6 * GIB, 8 * GIB, 5 * GIB),
        (50_000 * GIB, 16 * MIB, 5 * GIB),
    ],
)
def test_parts_are_at_most_5_gib_and_at_most_10_000(size, preferred, expected):
    assert s3_upload.part_size(size, preferred) == expected


def test_file_that_cannot_fit_is_refused():
    with pytest.raises(RdexferError, match="does not fit"):
        s3_upload.part_size(50_000 * GIB + 1, 16 * MIB)


class Body(io.BytesIO):
    def stream(self, **_):
        yield self.read()


@pytest.fixture
def glacier(monkeypatch):
    """Return a list. Each file whose name ends in one of its entries is in Deep Archive."""

    def answer(request, **_):
        if not request.url.partition("?")[0].endswith(tuple(endings)):
            return None
        error = (
            b"<Error><Code>InvalidObjectState</Code>"
            b"<Message>The operation is not valid for the object's storage class</Message>"
            b"<StorageClass>DEEP_ARCHIVE</StorageClass></Error>"
        )
        return AWSResponse(request.url, 403, {}, Body(error))

    def client(*arguments):
        made = make_client(*arguments)
        made.meta.events.register("before-send.s3.GetObject", answer)
        return made

    endings, make_client = [], s3_bucket._client
    monkeypatch.setattr(s3_bucket, "_client", client)
    return endings


def deposit_of(world):
    with world.agent.context() as context:
        with context.ledger.read() as db:
            history = received_deposits.of_tld(db, "example")
        assert damage.unrestorable(context, history) == set()
    return history[0]


@cluster
@pytest.mark.parametrize("copies", [1, 2])
def test_file_in_glacier_is_neither_damaged_nor_intact(world, s3, glacier, copies):
    def scrub_fails():
        done = world.agent.command("archive", "scrub", expect=3)
        assert "cold storage (DEEP_ARCHIVE)" in done.err
        assert "DAMAGED" not in done.out

    bucket = s3.settings(s3.new_bucket()).model_dump(exclude_defaults=True)
    folder = {"folder": "second"} if copies == 2 else None
    world.agent.configure(agent={"archive_dir": None}, stores={"bucket": bucket, "second": folder})
    world.archived("FULL")
    before = deposit_of(world)
    glacier.append(".ryde")
    scrub_fails()
    assert deposit_of(world).scrubbed_at == before.scrubbed_at
    restore = "archive", "restore", "example", "--out", world.folder / "restored"
    done = world.agent.command(*restore, expect=3 if copies == 1 else 0)
    assert ("cold storage (DEEP_ARCHIVE)" in done.err) == (copies == 1)

    glacier.append(".json")  # the records too, and the marker, without which the store is unavailable
    scrub_fails()
    glacier.clear()
    assert world.agent.incidents() == []
    assert not {"damaged", "mended"} & set(world.agent.actions())
    world.agent.command("archive", "scrub")


@cluster
def test_a_retention_that_has_just_ended_is_not_sent(s3, monkeypatch):
    store, bucket = bucket_store(s3, "compliance")
    now = clock.now().replace(microsecond=500_000) - timedelta(seconds=2)  # the upload takes two seconds
    monkeypatch.setattr(clock, "now", lambda: now)
    put(store, b"kept for 0 days", retain_until=now)
    assert "ObjectLockRetainUntilDate" not in s3.client.head_object(Bucket=bucket, Key="copy/" + KEY)
