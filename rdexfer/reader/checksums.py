"""The checksums of CSV files (RFC 9022 section 4.4), and the POSIX `cksum` that came before them."""

import hashlib
import re
from collections.abc import Iterable, Iterator

from isal.isal_zlib import crc32

from rdexfer.model import codes
from rdexfer.model.csv_definitions import CsvFile
from rdexfer.model.findings import Finding

_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_POSIX_FORM = re.compile(r"0*([0-9]+)(?: 0*([0-9]+))?")


class Checksum:
    """The running checksum of a CSV file, by the algorithm that its definition names."""

    def __init__(self, file: CsvFile) -> None:
        self.algorithm = (file.cksum_alg or "CRC32").upper().replace("-", "")
        self._posix = file.posix_cksum
        self._crc = 0xFFFFFFFF if self._posix else 0  # crc32 inverts it, and POSIX starts from zero
        self._size = 0
        self._sha256 = hashlib.sha256()

    def update(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._posix:
            # POSIX's CRC has the polynomial of CRC32, but takes each byte's bits in the other order.
            self._crc = crc32(chunk.translate(_BITS_REVERSED), self._crc)
        elif self.algorithm == "SHA256":
            self._sha256.update(chunk)
        else:
            self._crc = crc32(chunk, self._crc)

    def over(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield `chunks` unchanged, adding each to the checksum."""
        for chunk in chunks:
            self.update(chunk)
            yield chunk

    def __str__(self) -> str:
        if self._posix:
            length = self._size.to_bytes((self._size.bit_length() + 7) // 8, "little")
            mirrored = crc32(length.translate(_BITS_REVERSED), self._crc)
            return f"{int.from_bytes(mirrored.to_bytes(4, 'little').translate(_BITS_REVERSED))} {self._size}"
        return self._sha256.hexdigest().upper() if self.algorithm == "SHA256" else f"{self._crc:08X}"


def checksum_findings(file: CsvFile, found: list[Checksum]) -> list[Finding]:
    """Return a finding unless the checksum in the deposit is one of those `found`."""
    algorithm, actual = found[0].algorithm, [str(checksum) for checksum in found]
    if file.cksum is None:
        # Section 4.6.2.1.
        problem = file.cksum_alg and "the file has a cksumAlg but no cksum"
    elif file.posix_cksum:
        problem = _posix_problem(file.cksum, actual)
    elif algorithm not in ("CRC32", "SHA256"):
        problem = f"the cksumAlg is {file.cksum_alg!r}, expected CRC32 or SHA256"
    elif file.cksum and file.cksum.upper().zfill(len(actual[0])) in actual:
        problem = None
    else:
        problem = _mismatch(algorithm, file.cksum, actual)
        if file.cksum in (str(int(digits, 16)) for digits in actual):
            problem += "; it must be written in hexadecimal"
    return [codes.CSV_CHECKSUM_MISMATCH.finding(problem, file=file.reference)] if problem else []


def _posix_problem(written: str, actual: list[str]) -> str | None:
    """Compare a POSIX `cksum`. The draft's text asks for the CRC, and its examples add the size."""
    if not (parts := _POSIX_FORM.fullmatch(written)):
        return _mismatch("cksum", written, actual) + "; it must be the CRC and the size, in decimal"
    given = [part for part in parts.groups() if part]
    matches = any(ours.split()[: len(given)] == given for ours in actual)
    return None if matches else _mismatch("cksum", written, actual)


def _mismatch(algorithm: str, written: str, actual: list[str]) -> str:
    return f"the deposit gives the {algorithm} {written}, and the file has {' or, unpacked, '.join(actual)}"
