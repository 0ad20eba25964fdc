"""Keeps sealed deposits on the registry's disk. A retry sends these same bytes."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from rdexfer import clock
from rdexfer.context import RegistryContext
from rdexfer.durable import make_dirs
from rdexfer.files import FileDigest, read_chunks
from rdexfer.ledger import SentDeposit, sent_deposits


def folder_of(context: RegistryContext, deposit: SentDeposit) -> Path:
    return context.state_dir / "spool" / deposit.key


@contextmanager
def new_folder(context: RegistryContext, deposit: SentDeposit) -> Iterator[Path]:
    """Create the deposit's spool folder, and remove it if the block fails."""
    folder = folder_of(context, deposit)
    make_dirs(folder)
    try:
        yield folder
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def sweep(context: RegistryContext, tld: str) -> None:
    """Remove the folders that no row owns: cut short, withdrawn or expired. The caller has the TLD's lock."""
    with context.ledger.read() as db:
        owned = {context.state_dir / "spool" / key for key in sent_deposits.spooled_keys(db, tld)}
    for folder in set((context.state_dir / "spool" / tld).glob("*")) - owned:
        shutil.rmtree(folder)


def is_intact(context: RegistryContext, deposit: SentDeposit, file: FileDigest) -> bool:
    """Tell whether a sealed file is in the spool and still has its recorded digest."""
    path = folder_of(context, deposit) / file.name
    return path.is_file() and FileDigest.of(file.name, read_chunks(path, progress=context.progress)) == file


def remove_old(context: RegistryContext) -> None:
    """Delete the files of deposits delivered over `spool_days` ago. Undelivered ones always stay."""
    cutoff = clock.now() - timedelta(days=context.config.registry.spool_days)
    with context.ledger.read() as db:
        old = sent_deposits.spooled_and_delivered_before(db, cutoff)
    for deposit in old:
        context.progress(0)
        shutil.rmtree(folder_of(context, deposit), ignore_errors=True)
        with context.ledger.write() as db:
            sent_deposits.update(db, deposit, stored=False, report=None)
