"""The steps of `rdexfer demo`. Each outcome is read from the daemons' ledgers."""

import re
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from datetime import date, timedelta
from pathlib import Path

from rdexfer import clock
from rdexfer.config import load_registry
from rdexfer.demo.exports import sample_days
from rdexfer.demo.pair import DemoSide, Pair, set_up
from rdexfer.durable import write_bytes
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.files import private_dir
from rdexfer.ledger import Deposit, SentState
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model.findings import Finding, Severity
from rdexfer.model.names import CHAIN_TYPES, THIN
from rdexfer.model.objects import DOMAIN, REGISTRAR
from rdexfer.openpgp import supports_version_6
from rdexfer.transport import connect
from rdexfer.verify import Options, verify
from rdexfer.zone.comparison import KINDS, ZoneComparison
from rdexfer.zone.steps import ZoneRequest, make_zone

DAYS = 7
DOMAINS = 500
XML_TLD, CSV_TLD = "example", "test"

Say = Callable[[str], None]


def run_demo(folder: Path | None, serve: bool, say: Say) -> None:
    """Run the demo in `folder`, or in a temporary one. With `serve`, keep both daemons up until Ctrl-C."""
    if folder is not None and folder.exists() and any(folder.iterdir()):
        raise ConfigError(f"{folder} is not empty; the demo needs a new folder")
    with ExitStack() as stack:
        work = folder.absolute() if folder else stack.enter_context(private_dir(None, "rdexfer-demo-"))
        today = clock.now().date()
        start = today - timedelta(days=DAYS - 1)
        say("1. Making keys for a registry and an escrow agent, and exchanging them")
        version = 6 if supports_version_6() else 4
        pair = set_up(work, (XML_TLD, CSV_TLD), start, today - timedelta(days=1), agent_key_version=version)
        if version == 6:
            say("   The registry's OpenPGP key has version 4, and the agent's has version 6 (RFC 9580)")
        else:
            say("   Both OpenPGP keys have version 4; with the extra rfc9580, the agent's has version 6")
        stack.enter_context(pair.agent.running())
        pair.wait("the agent to start", lambda: "is running" in pair.agent.log.read_text())
        stack.enter_context(pair.registry.running())
        say(f"   Both daemons are started; the agent takes SFTP on 127.0.0.1:{pair.sftp_port}")

        last_export = _a_week_arrives(pair, work, start, say)
        _a_thin_file_goes_out(pair, say)
        _a_bad_export_is_corrected(pair, last_export, today, say)
        _a_tampered_upload_is_refused(pair, work, say)
        restored = _the_registry_is_restored(pair, work, say)
        _the_zone_is_compared(pair, restored, work, say)
        say("\n" + pair.agent.run("status") + "\n")

        if serve:
            for side in pair.agent, pair.registry:
                say(f"The {side.name}'s status page: http://127.0.0.1:{side.page_port}/")
            say("Press Ctrl-C to stop.")
            with suppress(KeyboardInterrupt):
                while True:
                    time.sleep(3600)
    say("Both daemons are stopped." + (f" Their files and logs are in {folder}." if folder else ""))


def _in_state(side: DemoSide, state: SentState) -> list[Deposit]:
    return [deposit for deposit in side.state()[0] if deposit.state is state]


def _accepted(pair: Pair, types: Collection[str]) -> list[Deposit]:
    """Return the registry's deposits of these types that have a receipt."""
    return [deposit for deposit in _in_state(pair.registry, SentState.ACCEPTED) if deposit.type in types]


def _first_error(deposit: Deposit) -> Finding:
    return next(finding for finding in deposit.findings if finding.severity is Severity.ERROR)


def _a_week_arrives(pair: Pair, work: Path, start: date, say: Say) -> Path:
    """Send a week of exports. Return today's export of the XML TLD, which is kept for the next step."""
    say(f"2. Exporting a week of .{XML_TLD} (XML model) and .{CSV_TLD} (CSV model), {DOMAINS} domains each")
    export = load_registry(pair.registry.config).registry.export_dir
    *earlier, last = sample_days(XML_TLD, work / "staging", DOMAINS, DAYS, "xml", start)
    for xml in earlier:
        xml.rename(export / xml.name)
    count = len(earlier) + len(list(sample_days(CSV_TLD, export, DOMAINS, DAYS, "csv", start)))
    pair.wait("the receipts", lambda: len(_accepted(pair, CHAIN_TYPES)) == count)
    say(f"   {count} deposits were verified, sealed, sent, verified again, archived and receipted")
    return last


def _a_thin_file_goes_out(pair: Pair, say: Say) -> None:
    say(f"3. Yesterday was the weekly day for the thin (BRDA) file of .{XML_TLD}")
    pair.wait("the thin file", lambda: _accepted(pair, [THIN]))
    [thin] = _accepted(pair, [THIN])
    held = f"{thin.counts[DOMAIN.xml_uri]} domains and {thin.counts[REGISTRAR.xml_uri]} registrars"
    say(f"   The registry made it from its exports and sent it as {thin.name}, with {held}")


def _a_bad_export_is_corrected(pair: Pair, valid_export: Path, today: date, say: Say) -> None:
    say(f"4. Today's export of .{XML_TLD} names a registrant that does not exist")
    target = load_registry(pair.registry.config).registry.export_dir / valid_export.name
    write_bytes(
        target, re.sub(rb"(?<=<rdeDomain:registrant>)[^<]+", b"nobody", valid_export.read_bytes(), count=1)
    )
    pair.wait("the registry's own check", lambda: _in_state(pair.registry, SentState.INVALID))
    say(f"   The registry holds it back: {_first_error(_in_state(pair.registry, SentState.INVALID)[0])}")

    pair.registry.run("registry", "send-anyway", XML_TLD, str(today), "--reason", "to show a rejection")
    pair.wait("the rejection", lambda: _in_state(pair.registry, SentState.REJECTED))
    [rejected] = _in_state(pair.registry, SentState.REJECTED)
    say(f"   Sent anyway, the agent rejects {rejected.name}: {_first_error(rejected).code}")

    valid_export.rename(target)
    valid_export.parent.rmdir()
    pair.wait("the resend", lambda: any(d.revision for d in _in_state(pair.registry, SentState.ACCEPTED)))
    resent = max(_in_state(pair.registry, SentState.ACCEPTED), key=lambda deposit: deposit.revision)
    say(f"   Corrected, it goes out as {resent.name} and is accepted")


def _a_tampered_upload_is_refused(pair: Pair, work: Path, say: Say) -> None:
    say("5. Uploading a deposit again, with one byte changed after it was signed")
    config = load_registry(pair.registry.config)
    deposit = _in_state(pair.registry, SentState.ACCEPTED)[0]
    ryde, sig = (config.registry.state_dir / "spool" / deposit.key / file.name for file in deposit.files)
    data = bytearray(ryde.read_bytes())
    data[len(data) // 3] ^= 1
    with private_dir(work) as folder, connect(config.destinations[deposit.peer]) as remote:
        (folder / ryde.name).write_bytes(data)
        remote.upload(folder / ryde.name, ryde.name)
        remote.upload(sig, sig.name)

    def refusals() -> list[str]:
        return [
            incident.message for incident in pair.agent.state()[1] if incident.kind is IncidentKind.REFUSED
        ]

    pair.wait("the refusal", refusals)
    say(f"   The agent refused it, without decrypting: {refusals()[0]}")


def _the_registry_is_restored(pair: Pair, work: Path, say: Say) -> Path:
    say(f"6. Restoring .{XML_TLD} from the agent's archive alone")
    pair.agent.run("archive", "restore", XML_TLD, "--out", str(work / "restored"))
    [xml] = (work / "restored").glob("*.xml")
    report = verify(xml)
    if not report.ok:
        raise BadDeposit(f"the restored deposit does not verify: {report.findings[0]}")
    say(f"   {xml.name} holds {sum(report.counts.values())} objects, and verifies")
    return xml


def _the_zone_is_compared(pair: Pair, restored: Path, work: Path, say: Say) -> None:
    say(f"7. Comparing the restored deposit with the zone of .{XML_TLD}, made from the registry's exports")
    exports = sorted(load_registry(pair.registry.config).registry.export_dir.glob(f"{XML_TLD}_*.xml"))
    zone_file, options = work / f"{XML_TLD}.zone", Options(scratch=work)
    make_zone(exports, ZoneRequest(out=zone_file), options)

    def compare() -> ZoneComparison:
        comparison = make_zone([restored], ZoneRequest(real_zone=zone_file, compare=True), options).comparison
        assert comparison is not None
        return comparison

    first = compare()
    say(f"   {first.differing} of {first.names} names differ")
    with zone_file.open("a") as file:
        file.write(f"forgotten.{XML_TLD}. 86400 IN NS ns1.example.net.\n")
    say(
        "   Now the zone delegates a domain that the exports leave out, which no test of a deposit can notice"
    )
    for group in compare().kinds:
        title, suggestion = KINDS[group.kind]
        for discrepancy in group.listed:
            say(f"   {title}: {discrepancy.name} This suggests {suggestion}")
