"""Runs gpg on a stream of data.

python-gnupg manages keys, but deposits do not pass through it: it has no time-outs, and its
`sign_file` reports success after a read error has cut its input short.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rdexfer.config import OpenPgp, read_secret
from rdexfer.errors import Retryable
from rdexfer.openpgp.process import Process
from rdexfer.progress import Progress

# No gpg.conf and no network. Keys are pinned by fingerprint, so the web of trust has no say.
OPTIONS = (
    *("--no-options", "--batch", "--no-tty", "--no-permission-warning", "--no-random-seed-file"),
    *("--no-auto-key-retrieve", "--no-auto-key-locate", "--disable-dirmngr", "--no-auto-check-trustdb"),
    *("--trust-model", "always", "--ignore-time-conflict", "--ignore-valid-from"),
)
MAX_HOME_BYTES = 80  # a socket's path is at most 108 bytes, and gpg-agent's sockets are in the home


def short_home(home: Path) -> Path:
    """Return `home`, or a link to it if its path is too long for gpg-agent's sockets."""
    path = os.fsencode(home.absolute())
    if len(path) <= MAX_HOME_BYTES:
        return home
    links = Path(
        "/tmp" if len(tempfile.gettempdir()) > 30 else tempfile.gettempdir(), f"rdexfer-{os.getuid()}"
    )
    links.mkdir(mode=0o700, exist_ok=True)
    status = links.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise Retryable(f"{links} is not private; remove it, or give openpgp.home a shorter path")
    link = links / hashlib.sha256(path).hexdigest()[:16]
    with suppress(FileExistsError):
        link.symlink_to(home.absolute())
    return link


def uses_keyboxd(home: Path) -> bool:
    """Tell whether keyboxd holds the public keys of `home`. gpg reads common.conf despite --no-options."""
    for folder in home, Path("/etc/gnupg"):
        with suppress(OSError):
            if re.search(rb"(?m)^\s*use-keyboxd\b", (folder / "common.conf").read_bytes()):
                return True
    return False


def public_key_options(home: Path) -> tuple[str, ...]:
    """Return the options for work on public keys: it starts no gpg-agent, unless it must start keyboxd."""
    return () if uses_keyboxd(home) else ("--no-autostart",)


class GpgProcess(Process):
    """One run of gpg. With `secret`, it may use secret keys and gets their passphrase."""

    def __init__(self, settings: OpenPgp, arguments: Sequence[str], progress: Progress, secret: bool) -> None:
        options = ["--homedir", str(short_home(settings.home)), *OPTIONS]
        passphrase = None
        if secret:
            options += ["--pinentry-mode", "loopback"]
            if settings.passphrase_file is not None:
                passphrase = read_secret(settings.passphrase_file)

        def command(status_fd: int, passphrase_fd: int) -> list[str]:
            unlocking = [] if passphrase is None else ["--passphrase-fd", str(passphrase_fd)]
            return [settings.program, "--status-fd", str(status_fd), *options, *unlocking, *arguments]

        super().__init__("gpg", command, f"{passphrase or ''}\n".encode(), settings.stall_seconds, progress)

    def status(self, *keywords: str) -> list[list[str]]:
        """Return the words of each status line (GnuPG's doc/DETAILS) that starts with one of `keywords`."""
        lines = (line.split(" ")[1:] for line in self.status_text.split("\n"))
        return [words for words in lines if words and words[0] in keywords]

    def said(self, text: str) -> bool:
        """Tell whether `text` is in what gpg wrote to standard error."""
        return any(text in line for line in self._complaints())

    def _complaints(self) -> list[str]:
        return [line.removeprefix("gpg: ") for line in super()._complaints() if "no-literal" not in line]
