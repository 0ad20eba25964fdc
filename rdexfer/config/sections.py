"""One class for each table of the configuration file."""

from pathlib import Path, PurePosixPath
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from rdexfer.config.values import (
    ConfigPath,
    Days,
    Fingerprint,
    HostName,
    Interval,
    MailAddress,
    Port,
    Positive,
    Seconds,
    SecretPath,
    Section,
    TldName,
)

GIB = 1024**3

MAX_PIECES = 5_000  # by default, what an agent accepts and so what a registry seals


class DaemonSettings(Section):
    """The keys that [registry] and [agent] have in common."""

    state_dir: ConfigPath
    scratch_dir: ConfigPath | None = None
    settle_seconds: Seconds = 10
    scan_seconds: Interval = 60
    grace_seconds: Seconds = 3600
    retry_min_seconds: Interval = 5
    retry_max_seconds: Interval = 600
    workers: Positive = 4
    verify_memory_mb: Annotated[int, Field(ge=128)] = 512
    audit_key_file: SecretPath | None = None


class RegistrySettings(DaemonSettings):
    """The [registry] table."""

    export_dir: ConfigPath
    thin_dir: ConfigPath | None = None
    compression: Literal["fast", "small"] = "fast"
    spool_days: Days = 14
    receipt_days: Days = 400  # past the year for which the agent keeps the deposit
    tidy_export: bool = False


class AgentSettings(DaemonSettings):
    """The [agent] table."""

    name: Annotated[str, Field(min_length=1, max_length=255)]
    archive_dir: ConfigPath | None = None
    quarantine_bytes: Positive = 10 * GIB
    quarantine_days: Days = 30
    receipt_days: Days = 90
    scrub_days: Days = 7
    scrub_deep: bool = False
    drill_days: Days = 30
    takeover_seconds: Interval = 600


class OpenPgp(Section):
    """The [openpgp] table: the folder of the keys, and this side's own key."""

    home: ConfigPath
    key: Fingerprint
    passphrase_file: SecretPath | None = None
    program: str = "gpg"
    stall_seconds: Interval = 300


class Destination(Section):
    """A [destinations.NAME] table: an escrow agent's keys, and the SFTP server or folder to send to."""

    peer: Literal["generic", "rdexfer"] = "generic"
    recipients: Annotated[tuple[Fingerprint, ...], Field(min_length=1)]
    folder: ConfigPath | None = None
    host: str | None = None
    port: Port = 22
    user: str | None = None
    identity_file: SecretPath | None = None
    identity_passphrase_file: SecretPath | None = None
    password_file: SecretPath | None = None
    known_hosts: ConfigPath | None = None
    remote_dir: str = "."
    receipts_dir: str | None = None
    temporary_names: bool | None = None
    checksums: bool | None = None
    receipts: bool | None = None
    receipt_signers: tuple[Fingerprint, ...] = ()
    receipt_poll_seconds: Interval = 60
    receipt_overdue_seconds: Interval = 24 * 3600  # Specification 2, B.7.1
    max_automatic_resends: Annotated[int, Field(ge=0)] = 2
    armor_signatures: bool = False
    split_bytes: Annotated[int, Field(ge=1024)] | None = None
    max_pieces: Positive = MAX_PIECES
    min_gap_seconds: Seconds = 0
    connections: Positive = 2
    connect_seconds: Interval = 30
    stall_seconds: Interval = 300

    @model_validator(mode="after")
    def _has_one_route(self) -> Self:
        if (self.folder is None) == (self.host is None):
            raise ValueError("give either host (for SFTP) or folder, and not both")
        if self.host is not None:
            if self.user is None:
                raise ValueError("an SFTP destination needs user")
            if self.known_hosts is None:
                raise ValueError("an SFTP destination needs known_hosts: a host key is never taken on trust")
            if self.identity_file is None and self.password_file is None:
                raise ValueError("an SFTP destination needs identity_file or password_file")
        return self

    def _unless_set(self, setting: bool | None) -> bool:
        """Return `setting` if it is given. The default is on for an rdexfer peer only."""
        return self.peer == "rdexfer" if setting is None else setting

    @property
    def uses_temporary_names(self) -> bool:
        return self._unless_set(self.temporary_names)

    @property
    def uses_checksums(self) -> bool:
        return self._unless_set(self.checksums)

    @property
    def uses_receipts(self) -> bool:
        return self._unless_set(self.receipts)

    @property
    def receipts_path(self) -> str:
        """Return the receipts folder: on the server, or on this machine for a folder destination."""
        beside = PurePosixPath(self.folder or self.remote_dir).parent
        if self.folder is not None:
            return str(beside / (self.receipts_dir or "receipts"))
        return self.receipts_dir or str(beside / "receipts")


class Depositor(Section):
    """A [depositors.NAME] table: a registry's inbox, signing keys, TLDs and contacts."""

    inbox: ConfigPath
    receipts_dir: ConfigPath | None = None
    signers: Annotated[tuple[Fingerprint, ...], Field(min_length=1)]
    tlds: Annotated[tuple[TldName, ...], Field(min_length=1)]
    authorized_keys: ConfigPath | None = None
    quota_bytes: Positive = 100 * GIB
    contacts: tuple[MailAddress, ...] = ()

    @property
    def receipts_path(self) -> Path:
        return self.receipts_dir or self.default_receipts_path(self.inbox)

    @staticmethod
    def default_receipts_path(inbox: Path) -> Path:
        """Return the receipts folder of a depositor that has this inbox and no `receipts_dir`."""
        return inbox.parent / "receipts"


class Listener(Section):
    """The [listener] table: the agent's built-in SFTP server."""

    address: str = "127.0.0.1"
    port: Port
    host_key_file: SecretPath
    extra_host_key_files: tuple[SecretPath, ...] = ()
    max_connections: Positive = 64
    max_connections_per_address: Positive = 16
    max_login_attempts: Annotated[int, Field(ge=1, le=10)] = 6  # paramiko hangs up after ten
    login_seconds: Interval = 30
    idle_seconds: Interval = 600
    max_inbox_files: Positive = 20_000

    @property
    def host_key_files(self) -> tuple[Path, ...]:
        return self.host_key_file, *self.extra_host_key_files


class Metrics(Section):
    """The [metrics] table: where the metrics and the status page are served."""

    address: str = "127.0.0.1"
    port: Port
    hosts: tuple[HostName, ...] = ()


class Icann(Section):
    """The [icann] table: the URL or the folder that reports and notifications go to."""

    url: str | None = None
    folder: ConfigPath | None = None
    user: str = "{tld}_ry"
    password_file: SecretPath | None = None
    ca_file: ConfigPath | None = None
    timeout_seconds: Interval = 60

    @model_validator(mode="after")
    def _has_one_route(self) -> Self:
        if (self.url is None) == (self.folder is None):
            raise ValueError("give either url or folder, and not both")
        if self.url is not None and not self.url.startswith("https://"):
            raise ValueError("url must start with https://, since the password goes with every request")
        return self


class MailSettings(Section):
    """The [mail] table: the SMTP server through which the agent writes to its depositors."""

    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9._:-]+$")]
    port: Port | None = None
    sender: MailAddress = Field(alias="from")
    tls: Literal["starttls", "implicit", "none"] = "starttls"
    user: Annotated[str, Field(min_length=1)] | None = None
    password_file: SecretPath | None = None
    ca_file: ConfigPath | None = None
    timeout_seconds: Interval = 60

    @model_validator(mode="after")
    def _login_is_whole_and_private(self) -> Self:
        if (self.user is None) != (self.password_file is None):
            raise ValueError("user and password_file go together")
        if self.tls == "none" and self.user is not None:
            raise ValueError('a login needs tls = "starttls" or "implicit", or the password could be read')
        return self

    @property
    def server_port(self) -> int:
        """The port that is set, or else the usual one for the kind of TLS."""
        return self.port or {"starttls": 587, "implicit": 465, "none": 25}[self.tls]


class LedgerSettings(Section):
    """The [ledger] table. Without `url`, the ledger is SQLite in the state folder."""

    url: str | None = None
    password_file: SecretPath | None = None

    @field_validator("url")
    @classmethod
    def _is_postgresql(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(("postgresql://", "postgres://")):
            raise ValueError("expected postgresql://USER@HOST/DATABASE; leave url out for SQLite")
        return url


class StoreSettings(Section):
    """A [stores.NAME] table: one copy of the archive, in a folder or an S3 bucket."""

    folder: ConfigPath | None = None
    bucket: str | None = None
    prefix: str = ""
    endpoint: str | None = None
    region: str = "us-east-1"
    access_key_id: str | None = None
    secret_key_file: SecretPath | None = None
    ca_file: ConfigPath | None = None
    object_lock: Literal["off", "governance", "compliance"] = "off"
    part_bytes: Annotated[int, Field(ge=5 * 1024**2)] = 16 * 1024**2
    timeout_seconds: Interval = 60

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.folder is None) == (self.bucket is None):
            raise ValueError("give either folder or bucket, and not both")
        if (self.access_key_id is None) != (self.secret_key_file is None):
            raise ValueError("access_key_id and secret_key_file go together")
        if self.folder is not None and self.object_lock != "off":
            raise ValueError("object_lock needs a bucket")
        return self


class Limits(Section):
    """The [limits] table: the most that is unpacked. The defaults are above the largest registry's needs."""

    max_unpacked_bytes: Positive = 1024 * GIB
    max_unpacked_ratio: Positive = 200
    max_members: Positive = 10_000
    max_pieces: Positive = MAX_PIECES


class Log(Section):
    """The [log] table."""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"
