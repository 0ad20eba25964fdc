"""Errors, classified by what the caller should do next. Each class is one exit status."""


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
    """The surroundings failed (disk, network, keyring). Never a reason to reject a deposit."""

    exit_status = 3


class Stopping(Retryable):
    """The process was asked to stop; the step runs again at the next start."""
