"""Verifying a deposit on top of the layers that its bases left, and keeping those layers.

A layer is named after the contents it came from. It is never stale, and can always be made again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Generic

from rdexfer.config import Config, RstInputs
from rdexfer.context import Context
from rdexfer.durable import make_dirs
from rdexfer.files import private_dir, stamp
from rdexfer.ledger.chain import History
from rdexfer.ledger.deposits import D, deposit_type_of
from rdexfer.model.envelope import DepositType, FormatName
from rdexfer.model.names import DepositName
from rdexfer.progress import Progress
from rdexfer.rst import Suite, list_files
from rdexfer.verify import DamagedLayer, Options, Report, layer_is_usable, verify

KEPT_FULLS = 2  # the chain before the newest is kept for late resends

# Puts a base's files in an empty folder, or finds them elsewhere, and gives its XML; None if they are gone.
Source = Callable[[D, Path], Path | None]


def options_for(config: Config, tld: str | None, scratch: Path | None) -> Options:
    settings = config.tld(tld)
    return Options(
        tld=tld,
        format=settings.format,
        schemas=settings.schemas,
        severities=settings.severities,
        memory_mb=config.daemon.verify_memory_mb,
        scratch=scratch,
    )


def with_profile(config: Config, options: Options, report: Report, type: str, progress: Progress) -> Report:
    """Add the results of the TLD's profile to `report`. `type` is as in the deposit's name."""
    settings = config.tld(options.tld)
    return report if settings.profile == "none" else Suite(settings, options).apply(report, type, progress)


def verify_alone(
    config: Config, xml: Path, name: DepositName, format: FormatName | None, progress: Progress
) -> Report:
    """Verify a deposit with its TLD's settings, but without its earlier deposits."""
    options = options_for(config, name.tld, None)
    options = replace(options, format=format or options.format)
    return with_profile(config, options, verify(xml, options, progress=progress), name.type, progress)


class LayerCache(Generic[D]):
    """Verifies the deposits of one TLD against their bases, and keeps the layer that each leaves."""

    def __init__(self, context: Context[Config], tld: str, source: Source[D]) -> None:
        self._context = context
        self._folder = context.state_dir / "dataset" / tld
        self._source = source
        self.options = options_for(context.config, tld, context.scratch)

    def verify(self, xml: Path, deposit: D, history: History[D]) -> Report:
        make_dirs(self._folder, 0o700)
        bases, previous = history.bases(deposit), self._previous_layer(deposit, history)
        try:
            # `verify` checks each layer as it reads it, and they are nearly always intact.
            layers = [self._layer(base.content_sha256) for base in bases or ()]
            report = self._verify(xml, deposit, layers or None, previous)
        except DamagedLayer as error:
            error.path.unlink(missing_ok=True)
            report = self._verify(xml, deposit, self._layers(bases))
        return with_profile(self._context.config, self.options, report, deposit.type, self._context.progress)

    def criteria(self, type: str) -> tuple[object, ...]:
        """Return the settings that a verdict on this `type` depends on, and the state of their files."""
        settings = self._context.config.tld(self.options.tld)
        files, inputs = list(self.options.schemas), None
        if settings.profile != "none" and deposit_type_of(type) is DepositType.FULL:
            files += list_files(settings)
            inputs = [getattr(settings, name) for name in RstInputs.model_fields]
        stamps = [stamp(path.stat()) for path in files]
        return replace(self.options, scratch=None), settings.profile, inputs, stamps

    def _verify(self, xml: Path, deposit: D, base: list[Path] | None, previous: Path | None = None) -> Report:
        layer, progress = self._layer(deposit.content_sha256), self._context.progress
        return verify(
            xml, self.options, base=base, layer=layer, previous=previous, linked=True, progress=progress
        )

    def _previous_layer(self, deposit: D, history: History[D]) -> Path | None:
        """Return the layer before a FULL, which tells whether EPP parameters were ever escrowed.

        If that layer is gone it is not made again: the check is not worth unpacking a deposit for.
        """
        if deposit.deposit_type is not DepositType.FULL:
            return None
        for other in reversed(history.standing):
            if other.order < deposit.order and other.date_and_type != deposit.date_and_type:
                return self._layer(other.content_sha256)
        return None

    def _layer(self, content_sha256: str | None) -> Path:
        return self._folder / f"{content_sha256}.layer"

    def _layers(self, bases: Sequence[D] | None) -> list[Path] | None:
        if bases is None:
            return None
        layers: list[Path] = []
        for base in bases:
            layer = self._layer(base.content_sha256)
            if not layer_is_usable(layer):
                with private_dir(self._context.scratch) as folder:
                    if xml := self._source(base, folder):
                        self._verify(xml, base, layers or None)
                if not layer_is_usable(layer):
                    return None
            layers.append(layer)
        return layers

    def tidy(self, history: History[D]) -> None:
        """Drop the layers that no recent deposit is built on. The caller has the TLD's lock."""
        fulls = [deposit for deposit in history.standing if deposit.deposit_type is DepositType.FULL]
        recent: Iterable[D] = history.standing
        if len(fulls) >= KEPT_FULLS:
            recent = (deposit for deposit in recent if deposit.order >= fulls[-KEPT_FULLS].order)
        kept = {self._layer(deposit.content_sha256) for deposit in recent}
        for path in set(self._folder.glob("*")) - kept:
            if path.is_file():
                path.unlink(missing_ok=True)
