"""Multipart uploads to S3, in which each part has its SHA-256."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rdexfer.archive.stores.s3_bucket import FAILURES, Fields, checksum
from rdexfer.errors import RdexferError
from rdexfer.progress import Progress

# S3's limits. The second also applies to an upload in one request.
MAX_PARTS = 10_000
MAX_PART_BYTES = 5 * 1024**3


def part_size(file_bytes: int, preferred: int) -> int:
    """Return the size of part that is nearest to `preferred` and keeps a file within S3's limits."""
    least = math.ceil(file_bytes / MAX_PARTS)
    if least > MAX_PART_BYTES:
        raise RdexferError(
            f"a file of {file_bytes:,} bytes does not fit into S3's {MAX_PARTS:,} parts of 5 GiB; "
            "the registry must split its deposit into pieces"
        )
    return min(max(preferred, least), MAX_PART_BYTES)


def upload_parts(
    client: Any, place: Fields, parts: Iterator[bytes], lock: Fields, condition: Fields, progress: Progress
) -> None:
    """Upload an object with the protection `lock`, and publish it if `condition` holds."""
    upload = _begin(client, place, lock)
    try:
        sent = []
        for number, data in enumerate(parts, 1):
            sent.append(_send_part(client, upload, number, data))
            progress(len(data))
        client.complete_multipart_upload(**upload, **condition, MultipartUpload={"Parts": sent})
    except BaseException:
        with suppress(*FAILURES):  # then it is left for `sweep`
            client.abort_multipart_upload(**upload)
        raise


def upload_and_abort(client: Any, place: Fields) -> None:
    """Test the permission to write. An upload that is never completed leaves nothing that could be locked."""
    upload = _begin(client, place, {})
    try:
        _send_part(client, upload, 1, b"probe")
    finally:
        client.abort_multipart_upload(**upload)


def _begin(client: Any, place: Fields, lock: Fields) -> Fields:
    begun = client.create_multipart_upload(**place, **lock, ChecksumAlgorithm="SHA256")
    return place | {"UploadId": begun["UploadId"]}


def _send_part(client: Any, upload: Fields, number: int, data: bytes) -> Fields:
    """Send a part, and return its entry for the request that completes the upload."""
    part = {"PartNumber": number} | checksum(data)
    return part | {"ETag": client.upload_part(**upload, **part, Body=data)["ETag"]}
