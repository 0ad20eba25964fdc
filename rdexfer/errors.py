"""Errors, classified by what the caller should do next. Each class has an exit status."""

from collections.abc import Iterator
from contextlib import contextmanager


class RdexferError(Exception):
    """A failure whose message is fit to show an operator."""

    exit_status = 3


class BadDeposit(RdexferError):
    """The deposit or archive is at fault; trying again gives the same answer."""

    exit_status = 1


class ConfigError(RdexferError):
    """The command or the configuration is wrong; a person must change it."""

    exit_status = 2


class Retryable(RdexferError):
    """A disk, the network or the keyring failed. That is never a reason to reject a deposit."""

    exit_status = 3


class Stopping(Retryable):
    """The process was asked to stop; the step runs again at the next start."""


class ClockDisagrees(Retryable):
    """A deposit's dates disagree with this machine's clock, which may be wrong, so the deposit waits."""


class Failures:
    """Lets a loop go on past an item that fails, and raises the first failure at the end."""

    def __init__(self) -> None:
        self._first: Exception | None = None

    def __enter__(self) -> "Failures":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if error is None and self._first is not None:
            raise self._first

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Catch an error of the block, other than `Stopping`, and keep it if it is the first."""
        try:
            yield
        except Stopping:
            raise
        except Exception as error:
            self._first = self._first or error


def explain(error: BaseException) -> str:
    """Return an error's message as an operator should read it."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, RdexferError):
        return str(error)
    return f"{type(error).__name__}: {error}"
