"""Lists the checks for each side, and implements those of folders, servers and secrets."""

import os
import ssl
import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from rdexfer import clock
from rdexfer.archive import markers
from rdexfer.archive.reindex import require_matching_ledger
from rdexfer.archive.stores import open_store
from rdexfer.check import keys
from rdexfer.check.running import Check, CheckResult, CheckWarning, run_all
from rdexfer.config import (
    AgentConfig,
    Config,
    Depositor,
    Destination,
    MailSettings,
    RegistryConfig,
    read_secret,
)
from rdexfer.context import opened
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError, Retryable, Stopping, explain
from rdexfer.ledger import Ledger, audit
from rdexfer.openpgp import open_engine
from rdexfer.progress import Progress
from rdexfer.reader.schemas import load_schemas
from rdexfer.registry.dry_run import from_before_start
from rdexfer.rst import Lists, list_files
from rdexfer.service.grouping import first_few
from rdexfer.service.keys_and_disks import LOW_DISK_FRACTION, disks, read_machine
from rdexfer.service.overview import overview
from rdexfer.service.problems import Alert, Problem
from rdexfer.service.schedule import contradiction
from rdexfer.transport import connect, smtp
from rdexfer.transport.keys import authorized_keys, describe_keys, key_lines, load_host_keys

MIN_FREE_BYTES = 256 * 1024**2
MIN_RETENTION_DAYS = 365  # Specification 2, B.4


def check(config: Config, path: Path, seconds: float) -> list[CheckResult]:
    """Run every check that applies to the configuration, within `seconds`."""
    problems: list[Problem] = []
    checks = [
        Check("configuration", partial(_configuration, config, path)),
        Check("schedule", partial(_schedule, config)),
        Check("state folder", partial(_writable, config.daemon.state_dir, mode=0o700)),
        Check("scratch folder", partial(_writable, config.scratch_dir, mode=0o700)),
        Check("ledger", partial(_ledger, config, problems)),
        Check("free space", partial(_free_space, config)),
        Check("secrets", partial(_secrets, config)),
        *keys.key_checks(config),
    ]
    checks += _agent_checks(config) if isinstance(config, AgentConfig) else _registry_checks(config)
    if config.icann:
        checks.append(Check("ICANN settings", partial(_icann, config)))
    keyring = open_engine(config.openpgp).keyring
    was_running = keyring.has_background_process()
    results = run_all(checks, seconds)
    if keyring.has_background_process() and not was_running:
        keyring.stop_background_processes()  # the daemon starts its own, inside its sandbox
    return results + _warnings(problems)


def _warnings(problems: Sequence[Problem]) -> list[CheckResult]:
    """Return one warning for each alert that has a problem. These never make `check` fail."""
    by_alert: dict[str, list[str]] = {}
    for problem in problems:
        by_alert.setdefault(problem.alert.value, []).append(f"{problem.subject}: {problem.message}")
    return [CheckResult(alert, "warning", first_few(texts, "; ")) for alert, texts in by_alert.items()]


def _registry_checks(config: RegistryConfig) -> Iterator[Check]:
    settings = config.registry
    for name, folder in ("export folder", settings.export_dir), ("thin folder", settings.thin_dir):
        if folder is not None:
            yield Check(name, partial(_exports, folder, settings.tidy_export))
    yield Check("old exports", partial(_old_exports, config))
    for name, destination in config.destinations.items():
        yield Check(f"destination {name}", partial(_destination, destination))


def _agent_checks(config: AgentConfig) -> Iterator[Check]:
    for name in markers.store_settings(config):
        yield Check(f"store {name}", partial(_store, config, name))
    yield Check("retention", partial(_retention, config))
    if config.mail:
        yield Check("mail server", partial(_mail_server, config.mail))
    if config.mail or any(depositor.contacts for depositor in config.depositors.values()):
        yield Check("contacts", partial(_contacts, config))
    if listener := config.listener:
        yield Check("listener's host key", lambda _: describe_keys(load_host_keys(listener.host_key_files)))
    for name, depositor in config.depositors.items():
        yield Check(f"inbox of {name}", partial(_writable, depositor.inbox))
        yield Check(f"receipts of {name}", partial(_receipts, config, name))
        if listener:
            yield Check(f"login keys of {name}", partial(_login_keys, depositor))


def _configuration(config: Config, path: Path, _: Progress) -> str:
    for schemas in {config.tld(tld).schemas for tld in config.tld_names}:
        load_schemas(schemas)
    profiled = (settings for tld in config.tld_names if (settings := config.tld(tld)).profile != "none")
    for settings in {tuple(list_files(settings)): settings for settings in profiled}.values():
        Lists.load(settings)
    if not config.tld_names:
        raise CheckWarning(
            f"{path} names no TLD; add one, or import the other side's card with `rdexfer trust`"
        )
    return f"{path}: TLDs: {len(config.tld_names):,}"


def _schedule(config: Config, _: Progress) -> str:
    if found := [f"{tld}: {why}" for tld in config.tld_names if (why := contradiction(config.tld(tld)))]:
        raise CheckWarning(f"{first_few(found, '; ')}; correct that in [tlds.NAME] or [defaults]")
    return "days agrees with full_days, and start with end"


def _writable(folder: Path, _: Progress, mode: int = 0o777) -> str:
    try:
        make_dirs(folder, mode)
        os.listdir(folder)
        with tempfile.TemporaryFile(dir=folder, prefix=".", buffering=0) as file:
            file.write(b"check")
    except OSError as error:
        raise Retryable(
            f"cannot write in {folder}: {error.strerror}; check its owner, mode and mount"
        ) from error
    return str(folder)


def _receipts(config: AgentConfig, name: str, progress: Progress) -> str:
    folder = config.depositors[name].receipts_path
    _writable(folder, progress)
    if others := [other for other in config.receipt_readers(folder) if other != name]:
        raise CheckWarning(
            f"{folder} is shared with {first_few(others)}. The listener shows each depositor only its own "
            "receipts, but OpenSSH or a shared mount shows them all; give each its own receipts_dir"
        )
    return str(folder)


def _exports(folder: Path, tidy: bool, progress: Progress) -> str:
    def refuse(error: OSError) -> None:
        raise Retryable(f"{explain(error)}; create it, or let this user read it")

    for parent, folders, files in os.walk(folder, onerror=refuse):
        progress(0)
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(parent, name) for name in files if not name.startswith(".")):
            if not os.access(path, os.R_OK) and path.exists():
                raise Retryable(f"cannot read {path}; have the exporter make its files readable by this user")
    if tidy and not os.access(folder, os.W_OK):
        raise Retryable(f"tidy_export cannot delete in {folder}; check its owner, mode and mount")
    return str(folder)


def _old_exports(config: RegistryConfig, progress: Progress) -> str:
    """Warn if the next run would send exports from before a TLD's start."""
    advice = "see them with `rdexfer registry run --dry-run`, and keep them back with ignore_before"
    try:
        found = from_before_start(config, progress)
    except Stopping:
        raise CheckWarning(f"there are too many new exports to read in time; {advice}") from None
    if found:
        texts = [
            f"{len(days):,} of {tld}, dated {days[0]} to {days[-1]}, before its start on {start}"
            for tld, (start, days) in found.items()
        ]
        raise CheckWarning(f"the next run would send old exports ({first_few(texts, '; ')}); {advice}")
    return "none from before the start would be sent"


def _ledger(config: Config, problems: list[Problem], _: Progress) -> str:
    """Try the ledger, and add what needs attention to `problems`."""
    with closing(Ledger.open(config)) as ledger:
        with ledger.write():
            kind = "PostgreSQL" if ledger.shared else "SQLite"
        machine = read_machine(config)
        with ledger.read() as db:
            problems += overview(db, config, machine, clock.now()).problems
    if isinstance(config, AgentConfig):
        with opened(config) as context:
            require_matching_ledger(context)
    return f"{kind}, open for writing"


def _free_space(config: Config, _: Progress) -> str:
    make_dirs(config.daemon.state_dir, 0o700)
    found = disks(config)
    text = ", ".join(f"{disk.free_bytes / 2**30:,.1f} GiB under {disk.path}" for disk in found)
    if any(disk.free_bytes < MIN_FREE_BYTES for disk in found):
        raise Retryable(f"{text}; make room")
    if any(disk.is_low for disk in found):
        raise CheckWarning(f"{text}; that is under {LOW_DISK_FRACTION:.0%} of a disk, so make room soon")
    return text


def _secrets(config: Config, _: Progress) -> str:
    paths = [config.openpgp.home, config.openpgp.passphrase_file, config.ledger.password_file]
    if config.icann:
        paths.append(config.icann.password_file)
    paths += (config.tld(tld).icann_password_file for tld in config.tld_names)
    if isinstance(config, AgentConfig):
        if config.listener:
            paths += config.listener.host_key_files
        if config.mail:
            paths.append(config.mail.password_file)
        paths += (store.secret_key_file for store in config.stores.values())
    else:
        for to in config.destinations.values():
            paths += to.identity_file, to.identity_passphrase_file, to.password_file
    if config.audit_key_file.exists():
        audit.signing_key(config.audit_key_file)
        paths.append(config.audit_key_file)
    secrets = list(dict.fromkeys(filter(None, paths)))
    if unreadable := [str(path) for path in secrets if not os.access(path, os.R_OK)]:
        raise ConfigError(f"cannot read {', '.join(unreadable)}; check the path, its owner and its mode")
    if exposed := [str(path) for path in secrets if path.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH)]:
        raise CheckWarning(f"open to every user; run chmod o-rwx {' '.join(exposed)}")
    return "readable, and closed to other users"


def _destination(destination: Destination, progress: Progress) -> str:
    with connect(destination, progress) as remote:
        has_folder = remote.probe()
    if destination.folder:
        return str(destination.folder)
    if not has_folder:
        raise CheckWarning(
            f"{destination.host} has the pinned host key and takes the login, but refuses to show "
            f"{destination.remote_dir}, so remote_dir is not checked; only an upload can tell if it is right"
        )
    return f"{destination.host} has the pinned host key, takes the login, and has {destination.remote_dir}"


def _store(config: AgentConfig, name: str, progress: Progress) -> str:
    """Check the store's marker, and then that it can be written. A missing folder is never created."""
    with opened(config, progress) as context:
        if trouble := dict(markers.problems(context)).get(name):
            raise Retryable(f"{trouble} [{Alert.STORE_MISSING}]")
    settings = markers.store_settings(config)[name]
    if settings.folder and not settings.folder.is_dir():
        parent = next(path for path in (settings.folder, *settings.folder.parents) if path.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
            raise Retryable(f"cannot create {settings.folder} in {parent}; check its owner, mode and mount")
        return f"{settings.folder} is new, and the daemon will create it"
    open_store(name, settings, create=False).probe()
    return str(settings.folder or settings.bucket)


def _retention(config: AgentConfig, _: Progress) -> str:
    days = {tld: config.tld(tld).retention_days for tld in config.tld_names}
    if short := [f"{count} for {tld}" for tld, count in days.items() if count < MIN_RETENTION_DAYS]:
        raise CheckWarning(
            f"retention_days is {first_few(short)}; "
            "Specification 2, B.4 asks that deposits be kept for one year"
        )
    return "every TLD keeps its deposits for a year or more"


def _login_keys(depositor: Depositor, _: Progress) -> str:
    path = depositor.authorized_keys
    if path is None:
        text = "it has no authorized_keys, so it cannot log in to the listener"
        if depositor.inbox.exists() and depositor.inbox.stat().st_uid != os.geteuid():
            return f"{text}; its inbox belongs to another user, as under OpenSSH"
        raise CheckWarning(
            f"{text}; add its key with `rdexfer trust --ssh-key`, "
            "unless it delivers through OpenSSH or a folder"
        )
    if not (found := authorized_keys(path)):
        raise ConfigError(f"{path} has no usable key; add the depositor's public SSH key")
    fingerprints = ", ".join(key.fingerprint for key in found)
    if ignored := len(key_lines(path, "authorized_keys")) - len(found):
        raise CheckWarning(
            f"{path}: ignored lines: {ignored:,}. Each has no usable public key, or options that the "
            f"listener cannot enforce; correct or remove them. In use: {fingerprints}"
        )
    return fingerprints


def _mail_server(settings: MailSettings, progress: Progress) -> str:
    with smtp.connect(settings, progress):
        tls = "without TLS" if settings.tls == "none" else "with a valid certificate"
        login = ", and takes the login" if settings.user else ""
    return f"{settings.host} answers {tls}{login}; no mail was sent"


def _contacts(config: AgentConfig, _: Progress) -> str:
    if config.mail is None:
        raise CheckWarning("contacts are set, but there is no [mail] table, so they get no mail; add one")
    if without := [name for name, depositor in config.depositors.items() if not depositor.contacts]:
        raise CheckWarning(
            f"no mail goes to {first_few(without)}; set contacts in each [depositors.NAME], "
            "since Specification 2, B.7.2 asks that the registry be told of a failed deposit"
        )
    return "every depositor has one"


def _icann(config: Config, progress: Progress) -> str:
    icann = config.icann
    assert icann is not None
    if icann.folder is not None:
        return _writable(icann.folder, progress)
    for tld in config.tld_names:
        if not (file := config.tld(tld).icann_password_file or icann.password_file) or not read_secret(file):
            raise ConfigError(f"there is no ICANN password for {tld}; set icann.password_file")
    if icann.ca_file is not None:
        try:
            ssl.create_default_context(cafile=icann.ca_file)
        except OSError as error:
            raise ConfigError(f"cannot use icann.ca_file, {icann.ca_file}: {explain(error)}") from error
    return "each TLD has a password; ICANN was not called"
