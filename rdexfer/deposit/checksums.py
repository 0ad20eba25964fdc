"""The checksums of CSV files (RFC 9022 section 4.4)."""

import hashlib
from collections.abc import Iterable, Iterator

from isal.isal_zlib import crc32

from rdexfer.deposit.codes import contents as codes
from rdexfer.deposit.csvdefs import CsvFile
from rdexfer.deposit.findings import Finding


class Checksum:
    def __init__(self, file: CsvFile) -> None:
        self.algorithm = (file.cksum_alg or "CRC32").upper().replace("-", "")
        self._crc = 0
        self._sha256 = hashlib.sha256()

    def over(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            if self.algorithm == "SHA256":
                self._sha256.update(chunk)
            else:
                self._crc = crc32(chunk, self._crc)
            yield chunk

    def __str__(self) -> str:
        return self._sha256.hexdigest().upper() if self.algorithm == "SHA256" else f"{self._crc:08X}"


def checksum_findings(file: CsvFile, found: list[Checksum]) -> list[Finding]:
    algorithm, actual = found[0].algorithm, [str(checksum) for checksum in found]
    if file.cksum is None:
        # Section 4.6.2.1.
        problem = file.cksum_alg and "the file has a cksumAlg but no cksum"
    elif algorithm not in ("CRC32", "SHA256"):
        problem = f"the cksumAlg is {file.cksum_alg!r}, expected CRC32 or SHA256"
    elif file.cksum and file.cksum.upper().zfill(len(actual[0])) in actual:
        problem = None
    else:
        ours = " or, unpacked, ".join(actual)
        problem = f"the deposit gives the {algorithm} {file.cksum}, and the file has {ours}"
        if file.cksum in (str(int(digits, 16)) for digits in actual):
            problem += "; it must be written in hexadecimal"
    return [codes.CSV_CHECKSUM_MISMATCH.finding(problem, file=file.reference)] if problem else []
