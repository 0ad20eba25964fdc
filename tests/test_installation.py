"""The project runs when it is installed outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from tests.support import ROOT, need

SOURCES = ("pyproject.toml", "README.md", "rdexfer", "config", "docs", "schemas", "systemd", "ops")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(package, environment):
    """Gives the files of the installed package."""
    # The dependencies are borrowed rather than downloaded. A plain path in a .pth file does not run
    # the .pth files that it holds, so the editable checkout stays out of sight.
    venv.create(environment)
    python = environment / "bin" / "python"
    site = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    run(python, "-m", "pip", "install", "--no-compile", *offline, package)
    files = {f.relative_to(site): f.read_bytes() for f in (site / "rdexfer").rglob("*") if f.is_file()}
    assert run(python, "-c", "import rdexfer; print(rdexfer.__file__)", cwd="/").startswith(str(site))
    assert "demo" in run(environment / "bin" / "rdexfer", "--help", cwd="/")
    return files


def test_a_wheel_and_a_git_url_install_the_same_files_and_their_demo_runs(tmp_path):
    (copy := tmp_path / "copy").mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
    shutil.copy(ROOT / ".gitignore", copy)
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
    [wheel] = tmp_path.glob("*.whl")
    git = (need("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]:
        run(*git, *step)
    assert install(wheel, tmp_path / "wheel") == install(f"git+{copy.as_uri()}", tmp_path / "git")
    shutil.rmtree(copy)
    find_runbook = "from rdexfer.service import manual; print(manual.find('runbook.md'))"
    assert "_data/docs" in run(tmp_path / "wheel/bin/python", "-c", find_runbook, cwd="/")

    story = run(tmp_path / "wheel/bin/rdexfer", "demo", "--dir", tmp_path / "demo", cwd="/")
    for line in (
        "_thin_S1_R0, with",
        "RDE_INVALID_SIGNATURE",
        "_R1 and is accepted",
        "and verifies",
        "   0 of ",
        "In the zone, not in the deposit: forgotten.example.",
        "Both daemons are stopped",
    ):
        assert line in story
    assert not list((tmp_path / "demo").glob("*/gnupg/S.gpg-agent"))
