"""A store's files as a disk or a careless person reaches them, without the product."""

import hashlib
import os
import shutil


class Folder:
    """A disk with a mount point."""

    def __init__(self, name, mount_point):
        self.name = name
        self.is_mounted = True
        self._mount_point = mount_point
        self._aside = mount_point.with_name(f"{name}-unmounted")
        mount_point.mkdir()

    @property
    def settings(self):
        return {"folder": self._mount_point}

    @property
    def _root(self):
        return self._mount_point if self.is_mounted else self._aside

    def contents(self):
        """Return the bytes of each file by its key, whether or not the disk is mounted."""
        found, start = {}, len(str(self._root)) + 1
        for folder, _, names in os.walk(self._root):
            for name in names:
                with open(path := f"{folder}/{name}", "rb") as file:
                    found[path[start:]] = file.read()
        return found

    def write(self, key, data):
        (self._root / key).parent.mkdir(parents=True, exist_ok=True)
        (self._root / key).write_bytes(data)

    def delete(self, key):
        (self._root / key).unlink()

    def unmount(self, instead):
        """Leave the files `instead` at the store's place: none, or those of another disk."""
        self._mount_point.rename(self._aside)
        self._mount_point.mkdir()
        for key, data in instead.items():
            self.write(key, data)
        self.is_mounted = False

    def mount(self):
        shutil.rmtree(self._mount_point)
        self._aside.rename(self._mount_point)
        self.is_mounted = True


class Bucket:
    """A bucket. It is unmounted by naming another bucket in the configuration."""

    def __init__(self, name, s3):
        self.name = name
        self.is_mounted = True
        self._s3 = s3
        self._bucket = self._configured = s3.new_bucket()
        self._by_etag = {}

    @property
    def settings(self):
        return self._s3.settings(self._configured).model_dump(exclude_defaults=True)

    def contents(self):
        client, found = self._s3.client, {}
        listing = client.list_objects_v2(Bucket=self._bucket)
        assert not listing["IsTruncated"]
        for entry in listing.get("Contents", ()):
            if entry["ETag"] not in self._by_etag:
                body = client.get_object(Bucket=self._bucket, Key=entry["Key"])["Body"]
                self._by_etag[entry["ETag"]] = body.read()
            found[entry["Key"]] = self._by_etag[entry["ETag"]]
        return found

    def write(self, key, data):
        self._s3.client.put_object(Bucket=self._configured, Key=key, Body=data)

    def delete(self, key):
        self._s3.client.delete_object(Bucket=self._bucket, Key=key)

    def unmount(self, instead):
        self._configured = self._s3.new_bucket()
        for key, data in instead.items():
            self.write(key, data)
        self.is_mounted = False

    def mount(self):
        self._configured, self.is_mounted = self._bucket, True


def sha256(data):
    return hashlib.sha256(data).hexdigest()
