"""What a folder offers for import: its sealed deposits, and what the manifests of releases say of them."""

import datetime as dt
import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rdexfer import stored
from rdexfer.agent.inbox import Upload, uploads_in
from rdexfer.archive.release import MANIFEST_VERSION
from rdexfer.errors import BadDeposit
from rdexfer.files import FileDigest
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName, name_in
from rdexfer.ryde.as_signed import AsSigned
from rdexfer.ryde.authenticate import read_signature
from rdexfer.ryde.file_names import extension_of

MANIFEST, MANIFEST_SIGNATURE, AGENT_KEY = "manifest.json", "manifest.sig", "agent.asc"


@dataclass(frozen=True)
class ManifestEntry:
    """A deposit as a release's manifest lists it. Its files are named relative to the manifest."""

    name: str
    state: str
    files: tuple[FileDigest, ...] = ()
    accepted_on: tuple[str, ...] = ()  # its bases, if it was accepted until one of them was corrected
    reason: str = ""  # why it could not be released

    @property
    def was_rejected(self) -> bool:
        """Whether the releasing agent found fault with the deposit itself."""
        return self.state == "rejected" and not self.accepted_on


@dataclass(frozen=True)
class ReleaseManifest:
    """The parts of a release's manifest that an import uses."""

    agent: str
    tld: str
    deposits: tuple[ManifestEntry, ...]
    not_released: tuple[ManifestEntry, ...]


@dataclass(frozen=True)
class CheckedRelease:
    """A release whose manifest has a valid signature."""

    folder: Path
    manifest: ReleaseManifest
    signer: str
    sha256: str  # of the manifest


@dataclass(frozen=True)
class Candidate:
    """The files of one deposit in the folder."""

    upload: Upload
    release: CheckedRelease | None  # the release in whose folder they are
    entry: ManifestEntry | None  # None if no manifest lists them

    @property
    def path(self) -> Path:
        return self.upload.files[0].path


@dataclass
class ImportSource:
    """A tree of files, as it was listed. Nothing in it is ever written."""

    uploads: list[Upload] = field(default_factory=list)
    key_files: list[Path] = field(default_factory=list)  # those of a release, or of an rdexfer archive
    manifests: list[Path] = field(default_factory=list)
    links: list[Path] = field(default_factory=list)  # links to folders, which are not followed
    unreadable: list[OSError] = field(default_factory=list)

    @classmethod
    def scan(cls, root: Path, depositor: str) -> "ImportSource":
        """List the tree below `root`."""
        source = cls()
        for top, folders, names in os.walk(root, onerror=source.unreadable.append):
            folder = Path(top)
            folders.sort()
            source.links += (folder / name for name in folders if (folder / name).is_symlink())
            keys = (folder / name for name in names if name == AGENT_KEY or _is_signers_file(name))
            source.key_files += filter(Path.is_file, keys)
            if _is_release(folder):
                source.manifests.append(folder / MANIFEST)
            for upload in uploads_in(depositor, folder):
                path = upload.files[0].path
                if extension_of(path.name) and path.name != MANIFEST_SIGNATURE and not path.is_dir():
                    source.uploads.append(upload)
        return source

    def candidates(self, releases: Collection[CheckedRelease]) -> list[Candidate]:
        """Return the deposits in the order in which to import them."""
        by_folder = {release.folder: release for release in releases}
        entries = {
            release.folder / file.name: entry
            for release in releases
            for entry in release.manifest.deposits
            for file in entry.files
        }
        found = []
        for upload in self.uploads:
            path = upload.files[0].path
            release = next((by_folder[folder] for folder in path.parents if folder in by_folder), None)
            found.append(Candidate(upload, release, entries.get(path)))
        return _in_order(found)


def _is_signers_file(name: str) -> bool:
    return name.startswith("signer-") and name.endswith(".asc")


def _is_release(folder: Path) -> bool:
    """Tell whether rdexfer wrote a release here, even if its manifest is now damaged or missing."""
    if (folder / AGENT_KEY).is_file() and (folder / MANIFEST_SIGNATURE).is_file():
        return True
    if not (folder / MANIFEST).is_file():
        return False
    with (folder / MANIFEST).open("rb") as file:
        return b'"rdexfer-release"' in file.read(200)


def read_release(path: Path, checker: AsSigned, signers: Collection[str]) -> CheckedRelease:
    """Verify a manifest's signature, and read it. Raises BadDeposit."""
    for needed in path, path.with_name(MANIFEST_SIGNATURE):
        if not needed.is_file():
            raise BadDeposit(f"{needed} is missing, so the release cannot be checked; nothing was imported")
    data = path.read_bytes()
    try:
        signature = checker.verify(
            lambda: [data], read_signature(path.with_name(MANIFEST_SIGNATURE)), signers, path.name
        )
    except FatalFinding as error:
        raise BadDeposit(
            f"{path} cannot be trusted, so nothing was imported: {error}\n"
            "--signer must name the releasing agent's key; confirm its fingerprint with that agent"
        ) from error
    body = stored.load("release", MANIFEST_VERSION, data, str(path))
    manifest = stored.from_fields(ReleaseManifest, body, str(path))
    return CheckedRelease(path.parent, manifest, signature.signer, FileDigest.of("", [data]).sha256)


def missing_files(release: CheckedRelease, present: Collection[Path]) -> Iterator[Path]:
    """Yield each file that the manifest lists and that is not among `present`."""
    for entry in release.manifest.deposits:
        for file in entry.files:
            if release.folder / file.name not in present:
                yield release.folder / file.name


_Position = tuple[str, dt.date, bool, int]


def _position(name: DepositName | None) -> _Position:
    if name is None:
        return "", dt.date.min, False, 0
    return name.tld, name.date, name.type != "full", name.revision


def _in_order(candidates: list[Candidate]) -> list[Candidate]:
    """Sort by TLD and date, with a FULL before a DIFF, and a rejected deposit before its replacement.

    A correction comes after each deposit that was accepted on the revision that it corrects, as it did at
    the releasing agent. That deposit's day then stays restorable.
    """
    built_on: dict[tuple[str, dt.date, str], list[tuple[int, _Position]]] = {}
    for candidate in candidates:
        for base in filter(None, map(name_in, candidate.entry.accepted_on if candidate.entry else ())):
            dependant = base.revision, _position(candidate.upload.name)
            built_on.setdefault((base.tld, base.date, base.type), []).append(dependant)

    def key(candidate: Candidate) -> tuple[_Position, bool, _Position, bool]:
        name = candidate.upload.name
        own = latest = _position(name)
        if name is not None:
            dependants = built_on.get((name.tld, name.date, name.type), ())
            latest = max([own, *(position for revision, position in dependants if revision < name.revision)])
        is_rejected = candidate.entry is not None and candidate.entry.state == "rejected"
        return latest, latest != own, own, not is_rejected

    return sorted(candidates, key=key)
