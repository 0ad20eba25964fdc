"""The cases about the sealed pair: rde-01 to rde-03."""

from collections.abc import Collection, Iterator

from rdexfer.model import codes
from rdexfer.model.names import parse_stem
from rdexfer.openpgp.summary import is_armored
from rdexfer.rst import cases
from rdexfer.rst.case_results import CaseResults
from rdexfer.ryde.authenticate import files_beside, read_signature
from rdexfer.ryde.opening import Opening

# Refusals that come once all of the message is decrypted
_AFTER_DECRYPTION = (codes.NO_DEPOSIT_XML.name, codes.MEMBER_CHECKSUM_MISMATCH.name)


def run_sealed_cases(results: CaseResults, opening: Opening, tlds: Collection[str]) -> None:
    """Mark rde-01 to rde-03. `results` already has the opening's findings; `tlds` are those under test."""
    for fault in _name_faults(results, opening, tlds):
        results.findings.add(codes.INVALID_FILENAME.finding(fault, file=opening.ryde.name))
    if opening.signed and not is_armored(read_signature(opening.signed.pieces[0].sig)):
        results.remark(cases.SIGNATURE, "it is binary, and ICANN asks for armor; see armor_signatures")
    if opening.unsealed:
        return

    reason = opening.local_error or f"opening stopped with {opening.refusal and opening.refusal.code}"
    if results.has(codes.INVALID_SIGNATURE.name):
        # ICANN goes on. We decrypt only what the depositor has signed.
        results.stop_after(cases.SIGNATURE, "a deposit whose signature fails is never decrypted")
    elif results.has(codes.DECRYPTION_FAILED.name):
        results.stop_after(cases.DECRYPTION, "a critical error in rde-03 ends ICANN's run")
    elif results.has(*cases.CRITICAL):
        results.stop_after(cases.SYNTAX, "a critical error in rde-04 ends ICANN's run")
    elif results.has(*_AFTER_DECRYPTION):
        results.stop_after(cases.DECRYPTION, reason)
    else:
        stopped = cases.DECRYPTION if opening.signed else cases.SIGNATURE
        results.not_run([stopped], reason)
        results.stop_after(stopped, "the deposit was not opened")


def _name_faults(results: CaseResults, opening: Opening, tlds: Collection[str]) -> Iterator[str]:
    """Yield each way in which the file names differ from what rde-01 demands."""
    ryde, pieces = opening.ryde, opening.signed.pieces if opening.signed else ()
    if (parsed := parse_stem(ryde.stem)) is None:
        if not results.has(codes.INVALID_FILENAME.name):
            yield "expected a name such as example_2024-01-07_full_S1_R0.ryde"
        return
    name, number = parsed
    if ryde.name != f"{name.stem(number)}.ryde":
        yield f"the file should be named {name.stem(number)}.ryde"
    if name.type != "full":
        yield f"the name has the type {name.type}, and ICANN tests a full"
    if name.tld not in tlds:
        yield f"the TLD {name.tld} is not one under test: {', '.join(sorted(tlds)) or 'there is none'}"
    if number > 1 or len(pieces) > 1:
        yield "the deposit is split, and ICANN takes one file; leave out split_bytes"
    names = {path.name: parsed for path, parsed in files_beside(ryde).items() if parsed.piece <= len(pieces)}
    for written, parsed_name in names.items():
        expected = f"{written.rpartition('.')[0]}.sig"
        if parsed_name.extension == "ryde" and expected not in names:
            yield f"its signature should be named {expected}"
