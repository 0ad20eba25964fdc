"""The agent, `verify FILE.ryde` and `open` say the same of an upload."""

import gzip
import re
import shutil

import pytest

from tests.support.openpgp import tar_of
from tests.support.world import members_of

STEM = "example_2024-01-07_full_S1_R0"
SPELLING, CONTRADICTION = "RDE_NAME_NOT_STANDARD", "RDE_NAME_CONTRADICTS_CONTENTS"
# Findings about the sequence need the agent's history, and only a command lists what it did not check.
NOT_SHARED = {"RDE_REVISION_SKIPPED", "RDE_CHECK_NOT_RUN"}


def sent(*encrypt, **options):
    return lambda world, xml: world.send_as_others_do(xml, *encrypt, **options)


def with_extensions(ryde, sig, **options):
    def send(world, xml):
        for file in world.send_as_others_do(xml, **options):
            file.rename(file.with_name(file.stem + {".ryde": ryde, ".sig": sig}[file.suffix]))

    return send


def packed(pack, **options):
    return lambda world, xml: world.send_as_others_do(xml, tar=pack(members_of(xml)), **options)


CAPITALS = STEM.replace("example", "EXAMPLE")
UPLOADS = {
    "standard": (sent(), set()),
    "capitals": (sent(stem=CAPITALS), {SPELLING}),
    "leading dot": (sent(stem=f".{STEM}"), {SPELLING}),
    "short date and padding": (sent(stem="example_20240107_FULL_S01_R000"), {SPELLING}),
    ".RYDE": (with_extensions(".RYDE", ".SIG"), {SPELLING}),
    ".ryde.sig": (with_extensions(".ryde", ".ryde.sig"), {SPELLING}),
    "split": (sent(piece=3000), set()),
    "split and misspelt": (with_extensions(".Ryde", ".Ryde.Sig", piece=3000, stem=CAPITALS), {SPELLING}),
    "armored and misspelt": (sent("--armor", sign=["--armor"], stem=CAPITALS), {SPELLING, "RDE_ARMORED"}),
    "a day off": (sent(stem=STEM.replace("07", "08")), {"RDE_NAME_DATE_ONE_DAY_OFF"}),
    "a week off": (sent(stem=STEM.replace("07", "14")), {CONTRADICTION}),
    "other type": (sent(stem=STEM.replace("full", "diff")), {CONTRADICTION}),
    "other revision": (sent(stem=STEM.replace("R0", "R2")), {"RDE_RESEND_DIFFERS_FROM_NAME"}),
    "gzip and a stray member": (
        packed(lambda members: gzip.compress(tar_of(members | {"README": b""}))),
        {"RDE_GZIPPED_TAR", "RDE_UNEXPECTED_TAR_MEMBER"},
    ),
    "second XML and misspelt": (
        packed(lambda members: tar_of(members | {"notes.xml": b"<a/>"}), stem=CAPITALS),
        {SPELLING, "RDE_UNEXPECTED_TAR_MEMBER"},
    ),
    "not a deposit": (packed(lambda _: tar_of({f"{STEM}.xml": b"<a/>"})), {"RDE_NOT_A_DEPOSIT"}),
    "no XML and misspelt": (
        packed(lambda _: tar_of({"a.txt": b"a"}), stem=CAPITALS),
        {SPELLING, "RDE_NO_DEPOSIT_XML"},
    ),
    "free name": (sent(stem="deposit"), {"RDE_INVALID_FILENAME"}),
}


def comparable(findings):
    return sorted(
        (f["code"], f["severity"], f["message"], f["file"] or "", f["total"])
        for f in findings
        if f["code"] not in NOT_SHARED
    )


@pytest.mark.parametrize("upload", UPLOADS)
def test_the_agent_and_the_commands_give_the_same_findings(world, tmp_path, upload):
    send, expected = UPLOADS[upload]
    send(world, world.staged("FULL")[0])
    copy = shutil.copytree(world.inbox, tmp_path / "copy")
    ryde = max(file for file in copy.iterdir() if file.suffix.lower() == ".ryde")

    verified = world.agent.command("verify", ryde, "--json", expect=None)
    by_verify = comparable(verified.json["deposits"][0]["findings"])
    assert {code for code, *_ in by_verify} == expected

    world.agent.run(expect=verified.status)
    status = world.agent.status()
    [record] = (r for r in status["deposits"] or status["incidents"])
    assert comparable(record["findings"]) == by_verify

    unpacks = "RDE_NO_DEPOSIT_XML" not in expected
    opened = world.agent.command("open", ryde, "--out", tmp_path / "out", expect=0 if unpacks else 1)
    assert set(re.findall(r"RDE_\w+", opened.err)) == (expected if unpacks else {"RDE_NO_DEPOSIT_XML"})


def test_verify_reads_the_file_it_is_given_and_not_another_spelling_of_it(world):
    [xml] = world.staged("FULL")
    intact, _ = world.send_as_others_do(xml)
    empty, _ = world.send_as_others_do(xml, stem=CAPITALS, tar=tar_of({"a.txt": b"a"}))
    world.agent.command("verify", intact)
    assert "RDE_NO_DEPOSIT_XML" in world.agent.command("verify", empty, expect=1).out


def test_a_sealed_deposit_has_the_revision_in_its_name(world):
    [xml] = world.staged("FULL")
    first, _ = world.send_as_others_do(xml)
    xml.write_bytes(xml.read_bytes() + b"<!-- sent again, with no revision in the XML or its name -->")
    second, _ = world.send_as_others_do(xml, stem=STEM.replace("R0", "R1"), tar=tar_of(members_of(xml)))
    assert "RDE_REVISION_CONFLICT" not in world.agent.command("verify", first, second).out
