"""What can be checked of the Debian package without building it. `make deb-trial` tries the rest."""

import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from rdexfer.cli import rdexfer
from tests.support import ROOT

PACKAGING = ROOT / "packaging"


@pytest.fixture(scope="module")
def share(tmp_path_factory):
    folder = tmp_path_factory.mktemp("share")
    runpy.run_path(PACKAGING / "command_files.py")["main"](folder)
    return folder


def commands(command, name="rdexfer"):
    yield name, command
    for word, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from commands(child, f"{name}-{word}")


def test_the_lock_has_only_names_and_versions_and_satisfies_pyproject():
    lines = (PACKAGING / "constraints.txt").read_text().splitlines()[1:]
    assert [line for line in lines if not re.fullmatch(r"[a-z0-9-]+==[\w.]+", line)] == []
    locked = dict(line.split("==") for line in lines)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [more for extra, more in project["optional-dependencies"].items() if extra != "dev"]
    for requirements in project["dependencies"], *extras:
        for requirement in map(Requirement, requirements):
            version = locked.get(canonicalize_name(requirement.name))
            assert version and version in requirement.specifier, f"{requirement}: run make deb-lock"


def test_every_command_has_a_man_page_with_all_its_options(share):
    pages = {page.stem: page.read_text().replace(r"\-", "-") for page in (share / "man/man1").iterdir()}
    assert set(pages) == dict(commands(rdexfer)).keys() >= {"rdexfer", "rdexfer-archive-restore"}
    for name, command in commands(rdexfer):
        options = pages[name].partition("\n.SH OPTIONS\n")[2]
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                assert all(flag in options for flag in option.opts), (name, option.opts)
        assert set(re.findall(r"\\fB([\w-]+)\\fR\(1\)", pages[name])) <= set(pages)


def test_help_text_is_never_read_as_roff():
    paragraphs = runpy.run_path(PACKAGING / "command_files.py")["paragraphs"]
    assert list(paragraphs(".sig files\nand --out\n\n\b\n'a\\b'\n  é")) == [
        *(".PP", r"\&.sig files and \-\-out"),
        *(".PP", ".nf", r"\(aqa\eb\(aq", r"  \[u00E9]", ".fi"),
    ]


@pytest.mark.parametrize(("typed", "offered"), [("archive rest", "restore"), ("status --js", "--json")])
def test_bash_completes_commands_and_options(share, typed, offered):
    script = f"""
        . bash-completion/completions/rdexfer
        COMP_WORDS=(rdexfer {typed}) COMP_CWORD=2
        _rdexfer_completion rdexfer
        echo "${{COMPREPLY[*]}}"
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], cwd=share, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == offered, done.stderr


def test_the_packaged_units_differ_from_the_pip_ones_only_in_the_programs_path(tmp_path):
    runpy.run_path(PACKAGING / "build_deb.py")["add_systemd_files"](tmp_path)
    for side in "agent", "registry":
        packaged = (tmp_path / f"lib/systemd/system/rdexfer-{side}.service").read_text()
        assert (
            re.findall(r"(?m)^Exec(?:Start|Reload)=.*?(\S+/bin/rdexfer) ", packaged)
            == ["/usr/bin/rdexfer"] * 2
        )
        for_pip = (ROOT / f"systemd/rdexfer-{side}.service").read_text()
        assert packaged.replace("/usr/bin/rdexfer", "/opt/rdexfer/bin/rdexfer") == for_pip
    assert "\nu rdexfer " in (tmp_path / "usr/lib/sysusers.d/rdexfer.conf").read_text()
    assert "\nd /var/lib/rdexfer " in (tmp_path / "usr/lib/tmpfiles.d/rdexfer.conf").read_text()
