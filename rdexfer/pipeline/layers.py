"""Verifies a deposit on top of the layers of its bases, and keeps those layers.

A layer is named after the contents it came from. It is never stale, and can always be made again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Generic

from rdexfer.config import Config, RstInputs
from rdexfer.context import Context
from rdexfer.durable import make_dirs
from rdexfer.errors import Retryable
from rdexfer.files import combined_sha256, private_dir, stamp
from rdexfer.ledger import Deposit
from rdexfer.ledger.deposits import D, deposit_type_of
from rdexfer.model import codes
from rdexfer.model.chain import Chain
from rdexfer.model.envelope import DepositType, FormatName
from rdexfer.model.findings import Finding
from rdexfer.model.names import DepositName, bulk_type_of
from rdexfer.progress import Progress
from rdexfer.rst import Suite, list_files
from rdexfer.verify import DamagedLayer, Options, Report, layer_is_usable, verify

KEPT_FULLS = 2  # the chain before the newest is kept for late resends

# Puts a base's files in an empty folder, or finds them elsewhere, and returns its XML, or None.
Source = Callable[[D, Path], Path | None]


def options_for(config: Config, tld: str | None, scratch: Path | None) -> Options:
    """Return the verifier's options according to the settings of `tld`."""
    settings = config.tld(tld)
    return Options(
        tld=tld,
        format=settings.format,
        schemas=settings.schemas,
        severities=settings.severities,
        object_keys=settings.object_keys,
        memory_mb=config.daemon.verify_memory_mb,
        scratch=scratch,
    )


def with_profile_rules(config: Config, options: Options) -> Options:
    """Return the options for a verification whose report will be given to `with_profile`."""
    settings = config.tld(options.tld)
    return options if settings.profile == "none" else Suite(settings, options).with_rules(options)


def with_profile(config: Config, options: Options, report: Report, type: str, progress: Progress) -> Report:
    """Add the results of the TLD's profile to `report`. `type` is as in the deposit's name."""
    settings = config.tld(options.tld)
    return report if settings.profile == "none" else Suite(settings, options).apply(report, type, progress)


def verify_alone(
    config: Config, xml: Path, name: DepositName, format: FormatName | None, progress: Progress
) -> Report:
    """Verify a deposit with its TLD's settings, but without its earlier deposits."""
    options = options_for(config, name.tld, None)
    options = replace(options, format=format or options.format, bulk_type=bulk_type_of(name.type))
    report = verify(xml, with_profile_rules(config, options), progress=progress)
    return with_profile(config, options, report, name.type, progress)


class LayerCache(Generic[D]):
    """Verifies one TLD's deposits on the layers of earlier ones, and makes a missing layer again."""

    def __init__(
        self, context: Context[Config], tld: str, source: Source[D], folder: Path | None = None
    ) -> None:
        self._context = context
        self._folder = folder or context.state_dir / "dataset" / tld
        self._source = source
        self.options = options_for(context.config, tld, context.scratch)

    def verify(self, xml: Path, deposit: D, chain: Chain[D], *, partial: bool = False) -> Report:
        """Verify a deposit in the place that `chain` gives it today.

        If a layer cannot be made again, this raises `Retryable`. With `partial` it goes on instead, and
        reports the checks that need the layer as not run.
        """
        make_dirs(self._folder, 0o700)
        place = chain.resolve(deposit, afresh=True)
        bases = () if place.gap else place.bases
        covered = place.covered
        # The layer of the deposit before a FULL serves one small check, and is not worth making again.
        previous = chain.before(deposit) if deposit.deposit_type is DepositType.FULL else None
        options = with_profile_rules(self._context.config, self.options)
        try:
            # `verify` checks each layer as it reads it, and they are nearly always intact.
            report = self._verify(xml, deposit, options, bases, covered, previous)
        except DamagedLayer as error:
            error.path.unlink(missing_ok=True)
            lost = [other for other in (*bases, *covered) if not self._make_again(other, chain)]
            if lost and not partial:
                raise Retryable(
                    f"{deposit.name} cannot be checked against {lost[0].name}, which cannot be read"
                ) from None
            if any(base in lost for base in bases):
                bases = covered = ()
            skipped = [_not_compared(other) for other in covered if other in lost]
            covered = tuple(other for other in covered if other not in lost)
            report = self._verify(xml, deposit, options, bases, covered, known=skipped)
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

    def _verify(
        self,
        xml: Path,
        deposit: D,
        options: Options,
        bases: Sequence[D],
        covered: Sequence[D] = (),
        previous: D | None = None,
        known: Sequence[Finding] = (),
    ) -> Report:
        return verify(
            xml,
            replace(options, bulk_type=bulk_type_of(deposit.type)),
            base=[self._layer(base) for base in bases],
            covered=[self._layer(other) for other in covered],
            previous=self._layer(previous) if previous else None,
            layer=self._layer(deposit),
            known=known,
            progress=self._context.progress,
        )

    def _layer(self, deposit: D) -> Path:
        """Return where a deposit's layer is kept. The profile is in the name, as it decides what a key is."""
        name = str(deposit.content_sha256)
        if self.options.schemas:
            profile = [*(stamp(path.stat()) for path in self.options.schemas), repr(self.options.object_keys)]
            name += "-" + combined_sha256(profile)[:16]
        return self._folder / f"{name}.layer"

    def _make_again(self, deposit: D, chain: Chain[D]) -> bool:
        """Make a deposit's layer and its bases' layers if they are unusable. Return whether it is usable."""
        if layer_is_usable(self._layer(deposit)):
            return True
        bases = chain.bases(deposit)
        if not all(self._make_again(base, chain) for base in bases):
            return False
        with private_dir(self._context.scratch) as folder:
            if xml := self._source(deposit, folder):
                self._verify(xml, deposit, self.options, bases)
        return layer_is_usable(self._layer(deposit))

    def tidy(self, chain: Chain[D]) -> None:
        """Remove the layers that no recent deposit needs. The caller has the TLD's lock."""
        fulls = [deposit for deposit in chain.standing if deposit.deposit_type is DepositType.FULL]
        recent = chain.standing
        if len(fulls) >= KEPT_FULLS:
            recent = [deposit for deposit in recent if deposit.order >= fulls[-KEPT_FULLS].order]
        kept = {self._layer(deposit) for deposit in recent}
        for path in set(self._folder.glob("*")) - kept:
            if path.is_file():
                path.unlink(missing_ok=True)


def _not_compared(covered: Deposit) -> Finding:
    check = f"the test that it repeats the changes of {covered.name}"
    return codes.CHECK_NOT_RUN.finding(f"not run: {check}, because that deposit's files are gone")
