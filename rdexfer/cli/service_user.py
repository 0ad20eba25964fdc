"""Makes a command that root started become the user who owns the service's state.

Files that root made there would lock the daemon out, and the configuration can name a program to run.
"""

import os
import pwd
import shutil
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from rdexfer.cli import installed
from rdexfer.cli.root_tasks import RootTask, can_redirect
from rdexfer.errors import ConfigError

# The parameters that name cards and public keys. These files are small, so they can be copied.
_KEY_PARAMETERS = ("material", "ssh_key", "key_file", "key_files")
_MAX_COPY_BYTES = 8 * 1024 * 1024
_ROOTS_VARIABLES = ("GNUPGHOME", "SSH_AUTH_SOCK", "DBUS_SESSION_BUS_ADDRESS", "PGPASSFILE")
_COPIES = "rdexfer.copies"  # in the click context's meta: the original of each copied file


def become_owner(folders: Iterable[Path], config: Path | None) -> None:
    """If this is root, become for good the first other user who owns one of `folders`.

    For a `config` in a standard folder, that folder decides, since the service can rewrite the file.
    The paths among the current command's parameters are adjusted to work for that user.
    """
    if os.geteuid() != 0:
        return
    side = installed.side_holding(config) if config else None
    if side and _owner(installed.folder_of(side)):
        folders = [installed.folder_of(side)]
    folder = next(filter(_owner, folders), None)
    if folder is None:
        return
    try:
        user = pwd.getpwuid(_owner(folder))
    except KeyError:
        raise ConfigError(f"{folder} belongs to the uid {_owner(folder)}, which has no account") from None
    if config and not side and _owner(config) not in (0, user.pw_uid):
        raise ConfigError(
            f"{config} belongs to another user than {folder} does, who could make it run any program as "
            f"{user.pw_name}; give the file to root or to {user.pw_name}"
        )
    _become(user, side, click.get_current_context())


def with_original_names(message: str) -> str:
    """Return `message` with the operator's name for each file that was copied."""
    for copy, original in click.get_current_context().meta.get(_COPIES, {}).items():
        message = message.replace(str(copy), str(original))
    return message


def _owner(path: Path) -> int:
    """Return the uid that owns `path`, or root's if it is not there."""
    return path.stat().st_uid if os.path.exists(path) else 0


def _become(user: pwd.struct_passwd, side: str | None, context: click.Context) -> None:
    """Take what only root can read, change the user, and check the command's paths."""
    parameters, cleanup = context.params, context.with_resource(ExitStack())
    for name, value in parameters.items():
        if isinstance(value, RootTask):
            cleanup.enter_context(value.keeping_root())
        elif paths := _paths(value):
            parameters[name] = _like(value, [path.absolute() for path in paths])
    key_files = [path for name in _KEY_PARAMETERS for path in _paths(parameters.get(name))]
    keys = {path: _read(path) for path in key_files if not can_redirect(user.pw_uid, path)}
    credentials = {path.name: _read(path) for path in _credential_files(side)}

    _change_user(user)

    if credentials:
        in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        os.environ["CREDENTIALS_DIRECTORY"] = str(_private_copies(credentials, cleanup, in_memory))
    copies = {
        path: _private_copies({path.name: data}, cleanup) / path.name
        for path, data in keys.items()
        if not os.access(path, os.R_OK) or not path.is_file()  # a pipe can be read only once
    }
    context.meta[_COPIES] = {copy: path for path, copy in copies.items()}
    for parameter in context.command.params:
        name = parameter.name or ""
        if isinstance(parameter.type, click.Path) and (paths := _paths(parameters.get(name))):
            paths = [copies.get(path, path) for path in paths]
            parameters[name] = _like(parameters[name], paths)
            if parameter.type.readable:
                for path in paths:
                    _require_access(path, user.pw_name, is_input=parameter.type.exists or name == "path")


def _paths(value: object) -> list[Path]:
    """Return the paths in a parameter's value, which is a tuple if the parameter can be repeated."""
    values = value if isinstance(value, tuple) else (value,)
    return [each for each in values if isinstance(each, Path)]


def _like(value: object, paths: list[Path]) -> Any:
    """Return `paths` in the form of the parameter's `value`."""
    return tuple(paths) if isinstance(value, tuple) else paths[0]


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_COPY_BYTES)


def _credential_files(side: str | None) -> list[Path]:
    """Return the credentials that systemd gave this process, or else those that it gives the side's unit.

    The configuration has no say in this, or the service could ask for any of root's files.
    """
    files: Iterable[Path] = ()
    if given := os.environ.get("CREDENTIALS_DIRECTORY"):
        files = Path(given).glob("*")
    elif side:
        files = installed.CREDENTIAL_STORE.glob(f"rdexfer-{side}-*")
    return [file for file in files if file.is_file()]


def _private_copies(files: dict[str, bytes], cleanup: ExitStack, parent: str | None = None) -> Path:
    """Write `files` into a new private folder, which `cleanup` removes, and return the folder."""
    folder = Path(tempfile.mkdtemp(prefix="rdexfer-", dir=parent))
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    for name, data in files.items():
        (folder / name).touch(0o600)
        (folder / name).write_bytes(data)
    return folder


def _change_user(user: pwd.struct_passwd) -> None:
    """Set the groups and the real, effective and saved ids, and drop root's environment."""
    if not os.environ.get("SUDO_USER"):  # for the audit trail, where the kernel knows of no login
        os.environ["SUDO_USER"] = "root"
    try:
        os.initgroups(user.pw_name, user.pw_gid)
        os.setresgid(user.pw_gid, user.pw_gid, user.pw_gid)
        os.setresuid(user.pw_uid, user.pw_uid, user.pw_uid)
    except OSError as error:
        raise ConfigError(f"cannot become the user {user.pw_name}: {error.strerror}") from error
    for name in list(os.environ):
        if name in _ROOTS_VARIABLES or name.startswith("XDG_"):
            del os.environ[name]
    if not os.access(os.environ.get("TMPDIR", "/tmp"), os.W_OK):
        os.environ.pop("TMPDIR", None)
    os.environ.update(HOME=user.pw_dir, USER=user.pw_name, LOGNAME=user.pw_name)
    tempfile.tempdir = None
    if not os.access(os.getcwd(), os.X_OK):
        os.chdir("/")
    for part in sys.executable, os.__file__, __file__:  # more of the program is loaded later
        if not os.access(part, os.R_OK):
            raise ConfigError(
                f"this command runs as {user.pw_name}, who cannot read {part}; "
                "install Python and rdexfer where every user can read them"
            )


def _require_access(path: Path, user: str, *, is_input: bool) -> None:
    """Raise unless the new user can read an input, or make an output."""
    if is_input:
        verb, is_allowed = "read", os.access(path, os.R_OK)
    else:
        nearest = next(each for each in (path, *path.parents) if os.path.exists(each))
        verb, is_allowed = "write", os.access(nearest, os.W_OK)
    if not is_allowed:
        raise ConfigError(
            f"this command runs as {user}, who cannot {verb} {path}; "
            f"use a place that {user} can {verb}, such as {Path('/var/tmp', path.name)}"
        )
