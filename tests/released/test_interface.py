"""Today's code offers all that each release offered. The recorded interfaces never change."""

import json
from pathlib import Path

import click
import pytest

from rdexfer import api, cli
from rdexfer.config import AgentConfig
from tests.released import interface

RECORDED = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("v*/interface.json"))]


def breaks(describe, *arguments):
    assert RECORDED
    today = describe(*arguments)
    return [line for recorded in RECORDED for line in interface.breaks(recorded[describe.__name__], today)]


@pytest.mark.parametrize("describe", interface.STATIC_PARTS)
def test_what_was_declared_is_still_there(describe):
    assert breaks(describe) == []


@pytest.mark.parametrize("describe", interface.RUNNING_PARTS)
def test_what_the_running_program_gave_is_still_there(describe, world):
    assert breaks(describe, world) == []


def test_a_removed_command_is_a_break(monkeypatch):
    archive = cli.rdexfer.commands["archive"]
    # A copy, since putting a deleted command back would change the order in which they are listed.
    others = {name: command for name, command in archive.commands.items() if name != "reindex"}
    monkeypatch.setattr(archive, "commands", others)
    assert "gone or changed: rdexfer archive reindex" in breaks(interface.commands)


@pytest.mark.parametrize("required", [False, True])
def test_a_new_option_is_a_break_only_if_it_is_required(monkeypatch, required):
    status = cli.rdexfer.commands["status"]
    monkeypatch.setattr(status, "params", [*status.params, click.Option(["--new"], required=required)])
    assert set(breaks(interface.commands)) == (
        {"newly required: rdexfer status --new"} if required else set()
    )


def test_a_changed_default_is_a_break(monkeypatch):
    monkeypatch.setattr(AgentConfig.model_fields["agent"].annotation.model_fields["scrub_days"], "default", 8)
    assert set(breaks(interface.configuration)) == {"gone or changed: (agent).agent.scrub_days: default 7"}


def test_a_changed_exit_status_is_a_break(monkeypatch):
    monkeypatch.setattr(api.ConfigError, "exit_status", 1)
    assert set(breaks(interface.python_api)) == {"gone or changed: ConfigError.exit_status: 2"}
