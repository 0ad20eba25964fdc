"""The documentation's commands run, its links lead somewhere, and its lists are complete."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rdexfer.config import loading
from rdexfer.model import codes
from rdexfer.model.findings import Stage
from tests import reference
from tests.support import ROOT
from tests.support.world import members_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="sh"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


def shell(script, cwd, **variables):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "schemas/README.md"], ids=lambda page: page.name
)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in {
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            }


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(
        re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text())
    )


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_generated_pages_are_current(name):
    is_current = (ROOT / "docs" / name).read_text() == reference.PAGES[name]()
    assert is_current, "run: python -m tests.reference"


def test_the_findings_page_has_every_code_with_its_severity_and_case():
    page = (ROOT / "docs/findings.md").read_text()
    rows = re.findall(r"(?m)^\| `(\w+)` \| (\w+)(\*?)(?:, rde-(\d+))?[^|]* \| .+ \| .+ \|$", page)
    assert sorted(
        (name, severity, not star, int(case or 0)) for name, severity, star, case in rows
    ) == sorted(
        (code.name, code.severity, code.adjustable, (code.rst_alias or code).rst_case or 0)
        for code in codes.all_codes().values()
    )


def test_the_settings_page_has_every_table():
    tables = set(re.findall(r"(?m)^## \[(\w+)", (ROOT / "docs/settings.md").read_text()))
    assert tables | {"tlds"} == {name for side in reference.SIDES.values() for name in side.model_fields}


def test_every_delivery_code_has_a_test():
    names = {code.name for code in codes.all_codes().values() if code.stage is Stage.DELIVERY}
    assert names <= {
        name
        for test in (ROOT / "tests").rglob("test_*.py")
        for name in re.findall(r"RDE_\w+", test.read_text())
    }


def test_the_short_configurations_are_complete():
    texts = [text.replace("FINGERPRINT", "A" * 40) for text in blocks("docs/configuration.md", "toml")[:2]]
    assert [loading.parse(text, Path("x.toml")).side for text in texts] == ["registry", "agent"]


def test_the_python_example(world):
    world.days("FULL", "DIFF")
    [example] = blocks("docs/commands.md", "python")
    printed = shell('python -c "$EXAMPLE"', world.registry.folder, EXAMPLE=example)
    assert (printed.count("True []"), printed.split()[-1]) == (2, "restored/example_2024-01-08_full.xml")


def test_a_receipt_is_checked_with_stock_tools(world, keys, tmp_path):
    world.archived("FULL")
    shell(
        blocks("docs/wire-format.md")[-1],
        tmp_path,
        GNUPGHOME=keys.registry.path,
        RECEIPT=next(world.receipts.iterdir()),
    )
    assert '"verdict": "accepted"' in (tmp_path / "receipt.json").read_text()


def test_disaster_recovery(world, keys, tmp_path):
    new_machine, listing, opening, as_beneficiary = blocks("docs/disaster-recovery.md")[-4:]
    full, diff = world.staged("FULL", "DIFF", model="csv", domains=100)
    world.send_as_others_do(full, "--rfc2440", "--cipher-algo", "AES", piece=1000)
    world.seal(diff)
    world.seal(diff, "--revision", 1)
    world.agent.run()
    shutil.rmtree(world.agent.state_dir)
    assert "example_2024-01-08_full.xml: OK" in shell(new_machine, world.agent.folder)

    (rescuer := keys.new(generate=False)).gpg("--import", data=keys.agent.gpg("--export-secret-keys"))
    folders = [Path(record).parent for record in shell(listing, world.archive / "example").split()]
    assert [folder.name[:18] for folder in folders] == ["2024-01-07_full_R0", "2024-01-08_diff_R1"]
    assert len(list((world.archive / "example" / folders[0]).glob("*.ryde"))) > 10
    for folder in folders:
        (out := tmp_path / folder).mkdir()
        shell(opening, world.archive / "example", GNUPGHOME=rescuer.path, DEPOSIT=folder, OUT=out)
    assert {path.name: path.read_bytes() for path in (tmp_path / folders[0]).iterdir()} == members_of(full)
    shell("rdexfer rebuild 2024*/*.xml --out rebuilt && rdexfer verify rebuilt/*.xml", tmp_path)

    world.agent.command(
        "archive", "release", "example", "--beneficiary", keys.stranger.key, "--out", tmp_path / "release"
    )
    (out := tmp_path / "received").mkdir()
    shell(as_beneficiary, tmp_path / "release", GNUPGHOME=keys.stranger.path, OUT=out)
    shell("rdexfer verify */*.xml", out)


def test_each_guarantee_names_tests_that_exist():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/guarantees.md").read_text()))
    sources = "".join(test.read_text() for test in (ROOT / "tests").rglob("test_*.py"))
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", sources))


def test_the_readmes_first_steps(tmp_path):
    steps = blocks("README.md")[1].replace(". .venv/bin/activate", "").replace("/tmp/", "")
    assert shell(steps, tmp_path).count(": OK") == 3


def test_the_cluster_configuration_is_complete():
    text = blocks("docs/cluster.md", "toml")[0]
    assert loading.parse(text.replace("FINGERPRINT", "A" * 40), Path("x.toml")).stores["main"].bucket
