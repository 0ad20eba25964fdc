"""The project runs when it is installed outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT, need

SOURCES = ("pyproject.toml", "README.md", "rdexfer", "config", "schemas", "systemd", "ops")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(tmp_path, source):
    copy, environment = tmp_path / "copy", tmp_path / "venv"
    copy.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
    shutil.copy(ROOT / ".gitignore", copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, copy)
        [package] = tmp_path.glob("*.whl")
    else:
        git = (need("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]:
            run(*git, *step)
        package = f"git+{copy.as_uri()}"

    # The dependencies are borrowed rather than downloaded. A plain path in a .pth file does not run
    # the .pth files that it holds, so the editable checkout stays out of sight.
    venv.create(environment)
    python = environment / "bin" / "python"
    site = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--ignore-installed",
        package,
    )
    shutil.rmtree(copy)
    assert run(python, "-c", "import rdexfer; print(rdexfer.__file__)", cwd="/").startswith(str(site))

    story = run(environment / "bin" / "rdexfer", "demo", "--dir", tmp_path / "demo", cwd="/")
    for line in "RDE_INVALID_SIGNATURE", "_R1 and is accepted", "and verifies", "Both daemons are stopped":
        assert line in story
    assert not list((tmp_path / "demo").glob("*/gnupg/S.gpg-agent"))
