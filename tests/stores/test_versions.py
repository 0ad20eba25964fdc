"""What other users of a bucket do: delete markers, newer versions and legal holds."""

from datetime import timedelta

import pytest

from rdexfer import clock
from rdexfer.archive.stores import Locked, NotFound
from tests.stores.test_stores import KEY, LARGE, bucket_store, put, read, sha256

pytestmark = pytest.mark.cluster


@pytest.fixture
def locking(s3):
    """A store with Object Lock, and the fields that name KEY in a request."""
    store, bucket = bucket_store(s3, "compliance")
    return store, {"Bucket": bucket, "Key": "copy/" + KEY}


def hold_of(s3, at):
    return s3.client.head_object(**at).get("ObjectLockLegalHoldStatus", "OFF")


@pytest.mark.parametrize(
    ("acts", "data"), [("delete", b"ours"), ("write", LARGE), ("write delete", b"ours")], ids=["d", "w", "wd"]
)
def test_hidden_version_is_read_and_revealed_with_its_protection(s3, locking, acts, data):
    (store, at), digest = locking, sha256(data)
    until = clock.now().replace(microsecond=0) + timedelta(days=2)
    put(store, data, retain_until=until)
    store.protect(KEY, legal_hold=True)
    assert not store.is_hidden(KEY, digest)
    assert not store.reveal(KEY, digest)
    if "write" in acts:
        s3.client.put_object(**at, Body=b"theirs")
    if "delete" in acts:
        s3.client.delete_object(**at)

    assert b"".join(store.read(KEY, digest)) == data
    assert list(store.list("")) == [KEY]
    assert store.is_hidden(KEY, digest)
    assert not store.is_hidden(KEY, sha256(b"never stored"))

    assert store.reveal(KEY, digest)
    current = s3.client.get_object(**at)
    assert (current["Body"].read(), current["ObjectLockRetainUntilDate"]) == (data, until)
    assert (hold_of(s3, at), store.is_hidden(KEY, digest)) == ("ON", False)
    store.protect(KEY, legal_hold=False)
    assert hold_of(s3, at) == "OFF"


def test_file_behind_a_delete_marker_is_there_until_we_delete_it(s3, locking):
    store, at = locking
    put(store, b"record")
    s3.client.delete_object(**at)
    assert read(store) == b"record"
    put(store, b"record")
    assert s3.client.get_object(**at)["Body"].read() == b"record"
    s3.client.delete_object(**at)
    store.delete(KEY)
    assert list(store.list("")) == []
    with pytest.raises(NotFound):
        list(store.read(KEY, sha256(b"record")))


def test_foreign_hold_outlasts_ours_and_a_replacement(s3, locking):
    store, at = locking
    put(store, b"damaged")
    s3.client.put_object_legal_hold(**at, LegalHold={"Status": "ON"})
    store.protect(KEY, legal_hold=True)
    put(store, b"repaired", replace=True)
    store.protect(KEY, legal_hold=False)
    assert hold_of(s3, at) == "ON"
    with pytest.raises(Locked, match="that rdexfer did not place"):
        store.delete(KEY)


def test_hold_placed_after_ours_was_lifted_is_foreign(s3, locking):
    store, at = locking
    put(store, b"x")
    store.protect(KEY, legal_hold=True)
    store.protect(KEY, legal_hold=False)
    s3.client.put_object_legal_hold(**at, LegalHold={"Status": "ON"})
    store.protect(KEY, legal_hold=False)
    assert hold_of(s3, at) == "ON"
