"""Seals one export outside the daemon, without recording it in the ledger."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rdexfer.config import RegistryConfig
from rdexfer.durable import fsync_path, make_dirs
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.model import codes
from rdexfer.model.envelope import FormatName
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import MAX_REVISION, THICK_WITHOUT_GURID, DepositName, is_tld, name_in
from rdexfer.openpgp import open_engine
from rdexfer.progress import Progress
from rdexfer.reader.compressed import why_missing
from rdexfer.reader.manifest import read_envelope
from rdexfer.registry.routing import tld_of, type_of
from rdexfer.registry.wrong_contents import contacts_in_thin_file
from rdexfer.ryde.bundle import export_files
from rdexfer.ryde.seal import seal
from rdexfer.scratch import scratch

if TYPE_CHECKING:
    from rdexfer.verify import Report


class HandSealing:
    """Verifies and seals one export for `rdexfer seal`."""

    def __init__(
        self,
        config: RegistryConfig,
        xml: Path,
        destination: str | None,
        revision: int | None,
        format: FormatName | None = None,
    ) -> None:
        self._config, self._xml, self._format = config, xml.absolute(), format
        self._envelope = envelope = read_envelope(xml)
        tld, type = tld_of(config, self._xml, envelope), type_of(config, self._xml, envelope)
        if tld is None or not is_tld(tld):
            raise BadDeposit(f"{xml} names no usable TLD; begin the file's name with it, as in example_1.xml")
        if type == THICK_WITHOUT_GURID:
            raise BadDeposit(
                f"{xml} is named as a thick file; put the registrar's GURID in its name, as in _thick-9001, "
                "or take that word out if it is an escrow deposit"
            )
        self._name = DepositName(tld, envelope.watermark.date(), type, envelope.resend or 0)
        if revision is not None:
            self._name = DepositName(tld, self._name.date, type, revision)
        if not 0 <= self._name.revision <= MAX_REVISION:
            raise BadDeposit(f"{xml} has a resend outside 0 to {MAX_REVISION}")

        choices = config.destinations_of(tld, type)[:1] or tuple(config.destinations)
        if destination is None and len(choices) == 1:
            destination = choices[0]
        if destination not in config.destinations:
            raise ConfigError(
                f"choose a destination with --destination: {', '.join(config.destinations) or 'none'}"
            )
        self._destination = config.destinations[destination]

        files = export_files(self._xml, envelope)
        if absent := [file for file in files if not file.is_file()]:
            message = f"the deposit names a file that {why_missing(absent[0])}"
            raise FatalFinding(codes.MISSING_FILES.finding(message, file=absent[0].name))
        self.size = sum(file.stat().st_size for file in files)

    def verify(self, progress: Progress) -> "Report":
        """Verify the export by itself. Contacts in a thin file are an error, as they are in the daemon."""
        from rdexfer.pipeline.layers import verify_alone

        report = verify_alone(self._config, self._xml, self._name, self._format, progress)
        leak = contacts_in_thin_file(self._name.type, report.counts, "--no-verify")
        return replace(report, findings=[leak, *report.findings]) if leak else report

    def seal(self, out: Path, progress: Progress) -> list[Path]:
        """Write the sealed files to `out`, replacing all earlier files of the same deposit and revision."""
        make_dirs(out)
        with scratch(out) as work:
            engine, compression = (
                open_engine(self._config.openpgp, work, progress),
                self._config.registry.compression,
            )
            sealed = seal(engine, self._xml, self._envelope, self._name, self._destination, work, compression)
            for earlier in out.iterdir():
                if earlier.suffix in (".ryde", ".sig") and name_in(earlier.stem) == self._name:
                    earlier.unlink()
            written = [(work / file.name).rename(out / file.name) for file in sealed.files]
        fsync_path(out)
        return written
