"""Puts a result in place whole or not at all, and never over an existing file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rdexfer.durable import fsync_path, make_dirs
from rdexfer.errors import ConfigError
from rdexfer.scratch import scratch


def refuse_existing(path: Path) -> None:
    """Raise `ConfigError` if there is anything at `path`."""
    if os.path.lexists(path):
        raise _exists(path)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a private folder inside `folder`. A `folder` that had to be made is removed if the work fails."""
    missing = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    try:
        try:
            make_dirs(folder, 0o700)
        except FileExistsError as error:
            raise ConfigError(f"{error.filename} is not a folder") from None
        with scratch(folder) as stage:
            yield stage
    except BaseException:
        for each in missing:
            with suppress(OSError):
                each.rmdir()
        raise


def publish(moves: Sequence[tuple[Path, Path]]) -> None:
    """Move each file to its place, in order. If one cannot be moved, take back the others."""
    for source, _ in moves:
        source.chmod(0o600)
        fsync_path(source)
    with ExitStack() as undo:
        for source, target in moves:
            try:
                target.touch(0o600, exist_ok=False)  # a rename alone would overwrite
            except FileExistsError:
                raise _exists(target) from None
            undo.callback(target.unlink)
            source.replace(target)
        for folder in {target.parent for _, target in moves}:
            fsync_path(folder)
        undo.pop_all()


def _exists(path: Path) -> ConfigError:
    return ConfigError(f"{path} exists already, and rdexfer overwrites nothing; choose another place")
