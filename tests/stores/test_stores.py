"""The same promises from a folder, a plain bucket and a bucket with Object Lock; then each one's own."""

import hashlib
import os
import random
import sys
from datetime import timedelta

import pytest

from rdexfer import clock, config
from rdexfer.archive.stores import Conflict, Locked, NotFound, open_store
from rdexfer.durable import TEMPORARY_PREFIX
from rdexfer.errors import ConfigError, RdexferError, Retryable, Stopping
from tests.support import wait_for

PART_BYTES = 5 * 1024**2
LARGE = random.Random(4).randbytes(2 * PART_BYTES + 3)
KEY = "example/2024-01-07_full_R0_ab12/x.ryde"
cluster = pytest.mark.cluster
sizes = pytest.mark.parametrize("data", [b"", b"small", LARGE], ids=["empty", "small", "multipart"])


def bucket_store(s3, object_lock="off"):
    bucket = s3.new_bucket(object_lock=object_lock != "off")
    settings = s3.settings(bucket, prefix="copy", part_bytes=PART_BYTES, object_lock=object_lock)
    return open_store("second", settings), bucket


@pytest.fixture
def disk(tmp_path):
    return open_store("first", config.StoreSettings(folder=tmp_path / "archive"))


@pytest.fixture(params=["disk", *(pytest.param(lock, marks=cluster) for lock in ("off", "governance"))])
def store(request):
    if request.param == "disk":
        return request.getfixturevalue("disk")
    return bucket_store(request.getfixturevalue("s3"), request.param)[0]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def put(store, data, key=KEY, **options):
    store.put(key, data, sha256(data), **options)


def read(store, key=KEY):
    return b"".join(store.read(key))


def stop(_done):
    raise Stopping("stop")


@sizes
def test_file_is_stored_once_and_never_overwritten(store, tmp_path, data):
    (tmp_path / "source").write_bytes(data)
    seen = []
    store.put(KEY, tmp_path / "source", sha256(data), progress=seen.append)
    assert sum(seen) == len(data)
    put(store, data)
    with pytest.raises(Conflict):
        put(store, data + b"other")
    assert (read(store), list(store.list(""))) == (data, [KEY])


@sizes
def test_wrong_digest_stores_nothing(store, data):
    with pytest.raises(Retryable, match="have SHA-256"):
        store.put(KEY, data, sha256(b"something else"))
    with pytest.raises(NotFound):
        read(store)


@pytest.mark.parametrize("rival", [b"other", LARGE], ids=["other bytes", "same bytes"])
def test_writer_that_comes_first_wins(store, rival):
    def interfere(_done):
        if not list(store.list("")):
            put(store, rival)

    if rival == LARGE:
        put(store, LARGE, progress=interfere)
    else:
        with pytest.raises(Conflict):
            put(store, LARGE, progress=interfere)
    assert read(store) == rival


def test_replace_mends_but_only_with_the_right_bytes(store):
    put(store, b"damaged", replace=True)
    with pytest.raises(Retryable):
        store.put(KEY, b"also damaged", sha256(LARGE), replace=True)
    assert read(store) == b"damaged"
    put(store, LARGE, replace=True)
    assert read(store) == LARGE
    store.delete(KEY)
    with pytest.raises(NotFound):
        read(store)


def test_stopped_put_leaves_no_file(store):
    with pytest.raises(Stopping):
        put(store, LARGE, progress=stop)
    assert not list(store.list(""))


def test_prefixes_are_folders_and_keys_are_exact(store):
    keys = ["a/b/x", "a/b/x.sig", "a/bc/y +%é", "ab/z"]
    for key in keys:
        put(store, b"x", key)
    assert sorted(store.list("")) == keys
    assert sorted(store.list("a/b")) == sorted(store.list("a/b/")) == keys[:2]
    assert list(store.list("absent")) == list(store.list("ab/z")) == []
    for _ in range(2):
        store.delete("a/b/x")
    store.protect("ab/z")
    store.sweep("a")
    store.probe()
    assert sorted(store.list("")) == keys[1:]


@pytest.mark.parametrize("key", ["../x", "/x", "a//b", "a/.", "a\0", "", TEMPORARY_PREFIX + "1"])
def test_key_cannot_leave_the_store(disk, key):
    for attempt in (lambda: put(disk, b"x", key), lambda: read(disk, key), lambda: disk.delete(key)):
        with pytest.raises(RdexferError, match="cannot be a key"):
            attempt()


def test_disk_syncs_the_bytes_before_the_name_and_then_every_folder(disk, tmp_path, monkeypatch):
    path, synced = tmp_path / "archive" / KEY, []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    put(disk, b"x")
    assert (path.stat().st_ino, False) in synced
    assert synced[-3:] == [(folder.stat().st_ino, True) for folder in path.parents[:3]]


def test_disk_sweeps_and_leaves_no_empty_folder(disk, tmp_path):
    put(disk, b"x")
    ours, theirs = (tmp_path / "archive" / name / (TEMPORARY_PREFIX + "1") for name in ("example/d", "other"))
    for leftover in (ours, theirs):
        leftover.parent.mkdir()
        leftover.touch()
    assert list(disk.list("")) == [KEY]
    disk.sweep("example")
    disk.delete(KEY)
    assert sorted((tmp_path / "archive").rglob("*")) == [theirs.parent, theirs]


def assert_fails_and_is_not_empty(store):
    for attempt in (lambda: read(store), lambda: list(store.list("")), lambda: put(store, b"x"), store.probe):
        with pytest.raises(Retryable):
            attempt()
    with pytest.raises(Retryable):
        store.delete(KEY)


def test_vanished_folder_is_not_an_empty_store(disk, tmp_path):
    (tmp_path / "archive").rmdir()
    assert_fails_and_is_not_empty(disk)


def test_missing_extra_is_named(monkeypatch):
    for module in [name for name in sys.modules if name.startswith("rdexfer.archive.stores.s3")]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(ConfigError, match=r"rdexfer\[s3\]"):
        open_store("second", config.StoreSettings(bucket="archive", endpoint="http://127.0.0.1:1"))


@cluster
def test_missing_bucket_or_wrong_secret_is_not_an_empty_store(s3, tmp_path):
    (tmp_path / "wrong").write_text("wrong")
    for settings in (s3.settings("absent"), s3.settings(s3.new_bucket(), secret_key_file=tmp_path / "wrong")):
        assert_fails_and_is_not_empty(open_store("second", settings))


@cluster
def test_file_outlives_a_killed_server(s3):
    store, _ = bucket_store(s3)
    put(store, LARGE)
    s3.kill()
    try:
        with pytest.raises(Retryable, match="failed to read"):
            read(store)
    finally:
        s3.start()
    assert read(store) == LARGE


@cluster
@pytest.mark.parametrize("data", [b"small", LARGE], ids=["small", "multipart"])
def test_server_checks_our_checksums(s3, data):
    def damage(params, **_):
        params["Body"] = b"?" + params["Body"][1:]

    store, _ = bucket_store(s3)
    for operation in ("PutObject", "UploadPart"):
        store._s3.meta.events.register(f"provide-client-params.s3.{operation}", damage)
    with pytest.raises(Retryable, match=r"(?i)digest|checksum"):
        put(store, data)
    assert not list(store.list(""))


@cluster
def test_small_file_is_written_conditionally_too(s3):
    store, bucket = bucket_store(s3)
    rival = {"Bucket": bucket, "Key": "copy/" + KEY, "Body": b"first"}
    store._s3.meta.events.register("before-sign.s3.PutObject", lambda **_: s3.client.put_object(**rival))
    with pytest.raises(Conflict):
        put(store, b"second")
    assert read(store) == b"first"


@cluster
def test_unfinished_uploads_are_removed(s3):
    store, bucket = bucket_store(s3)
    with pytest.raises(Stopping):
        put(store, LARGE, "stopped/x", progress=stop)
    for key in (KEY, "example2/x"):
        s3.client.create_multipart_upload(Bucket=bucket, Key="copy/" + key)
    store.sweep("example")
    store.probe()
    assert [u["Key"] for u in s3.client.list_multipart_uploads(Bucket=bucket)["Uploads"]] == [
        "copy/example2/x"
    ]


@cluster
@pytest.mark.parametrize(("mode", "data"), [("governance", b"small"), ("compliance", LARGE)], ids=["g", "c"])
def test_retention_only_grows_and_follows_a_replacement(s3, mode, data):
    def retention():
        found = s3.client.get_object_retention(Bucket=bucket, Key="copy/" + KEY)["Retention"]
        return found["Mode"].lower(), (found["RetainUntilDate"] - now).days

    store, bucket = bucket_store(s3, mode)
    now = clock.now()
    put(store, data, retain_until=now + timedelta(days=2))
    assert retention() == (mode, 2)
    put(store, data, retain_until=now + timedelta(days=3))
    assert retention() == (mode, 3)
    for days in (5, 4, -1):
        store.protect(KEY, retain_until=now + timedelta(days=days))
    put(store, data + b"mended", replace=True)
    assert retention() == (mode, 5)
    with pytest.raises(Locked, match="until"):
        store.delete(KEY)
    assert read(store) == data + b"mended"
    with pytest.raises(NotFound):
        store.protect("absent", legal_hold=True)


@cluster
def test_lifted_hold_and_ended_retention_free_every_version(s3):
    def deleted():
        try:
            store.delete(KEY)
        except Locked:
            return False
        return True

    store, bucket = bucket_store(s3, "compliance")
    put(store, b"damaged", retain_until=clock.now() - timedelta(days=1))
    store.protect(KEY, legal_hold=True)
    put(store, b"mended", replace=True)
    with pytest.raises(Locked, match="legal hold"):
        store.delete(KEY)
    store.protect(KEY, legal_hold=False, retain_until=clock.now() + timedelta(seconds=5))
    wait_for(deleted, "the retention to end")
    assert not {"Versions", "DeleteMarkers"} & set(s3.client.list_object_versions(Bucket=bucket))


@cluster
@pytest.mark.parametrize(
    ("ahead", "error", "message"),
    [
        (timedelta(minutes=2), Locked, "Object Lock keeps .* until"),
        (timedelta(days=1), Retryable, "AccessDenied"),
    ],
    ids=["just ended", "long ended"],
)
def test_refusal_is_put_down_to_a_retention_that_only_our_clock_has_just_ended(
    s3, monkeypatch, ahead, error, message
):
    store, _ = bucket_store(s3, "compliance")
    now = clock.now()
    put(store, b"kept", retain_until=now + timedelta(minutes=1))
    monkeypatch.setattr(clock, "now", lambda: now + ahead)
    with pytest.raises(error, match=message) as raised:
        store.delete(KEY)
    assert raised.type is error


@cluster
def test_probe_wants_object_lock_if_configured(s3):
    with pytest.raises(Retryable, match="Object Lock"):
        open_store("second", s3.settings(s3.new_bucket(), object_lock="governance")).probe()
