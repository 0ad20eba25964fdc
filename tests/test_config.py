import re
from contextlib import suppress
from datetime import date, time
from operator import attrgetter
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ValidationError

from rdexfer.config import AgentConfig, RegistryConfig, load, loading
from rdexfer.errors import ConfigError
from tests.support import ROOT
from tests.support.fuzzing import fuzz, json_values, mutations

EXAMPLES = {side: (ROOT / "config" / f"{side}.toml").read_text() for side in ("registry", "agent")}
PATH = Path("/etc/rdexfer/side.toml")
ONE_SIDED = {
    "release_failures",
    "release_window_days",
    "release_full_days",
    "ignore_before",
    "thin_day",
    "destinations",
    "thin_destinations",
    "signers",
    "retention_days",
}


def sections(side):
    model = RegistryConfig if side == "registry" else AgentConfig
    for name, field in model.model_fields.items():
        for kind in field.annotation, *get_args(field.annotation):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield name, kind


def uncommented(side):
    """The example's tables with every setting in force, by the name of the top-level table."""
    tables = loading.tables(re.sub(r"(?m)^#(?=[\w\[])", "", EXAMPLES[side]), PATH)
    return {
        name: next(iter(t.values()))
        if name.endswith("s") and name not in ("defaults", "limits", "metrics")
        else t
        for name, t in tables.items()
    }


@pytest.mark.parametrize("side", EXAMPLES)
def test_the_examples_are_valid_and_name_every_key(side):
    assert loading.parse(EXAMPLES[side], PATH).side == side
    tables = uncommented(side)
    for name, model in sections(side):
        if name != "tlds" and (side, name) not in {("registry", "ledger"), ("registry", "limits")}:
            keys = {field.alias or key for key, field in model.model_fields.items()}
            assert keys - set(tables[name]) <= (ONE_SIDED if name == "defaults" else set()), name
            assert set(tables[name]) <= keys, name


@pytest.mark.parametrize("side", EXAMPLES)
def test_the_defaults_that_the_examples_show_are_the_real_ones(side):
    shown = {m[1] for m in re.finditer(r"(?m)^#(\w+) = (?!.*# example).*", EXAMPLES[side])}
    tables, compared = uncommented(side), 0
    for name, model in sections(side):
        for key in shown & tables.get(name, {}).keys():
            default, value = model.model_fields[key].default, tables[name][key]
            if not model.model_fields[key].is_required() and default is not None:
                assert (tuple(value) if isinstance(value, list) else value) == default, key
                compared += 1
    assert compared > 25


def test_relative_paths_start_at_the_file_and_nothing_listens_by_default():
    config = loading.parse(EXAMPLES["agent"], PATH)
    assert config.depositors["example"].receipts_path == Path("/etc/rdexfer/depositors/example/receipts")
    assert (config.listener, config.metrics, config.icann) == (None, None, None)


def test_a_tld_takes_what_it_leaves_out_from_the_defaults():
    text = """[defaults]\nretention_days = 5\ndays = ["sun"]\nseverities = {RDE_ARMORED = "error"}
    [tlds.example]\nretention_days = 9\nseverities = {RDE_GZIPPED_TAR = "info"}"""
    tld = loading.parse(EXAMPLES["agent"] + text, PATH).tld("example")
    assert (tld.retention_days, tld.days, set(tld.severities)) == (
        9,
        ("sun",),
        {"RDE_ARMORED", "RDE_GZIPPED_TAR"},
    )


def test_a_systemd_credential_stands_in_for_the_file_of_its_name(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert loading.parse(EXAMPLES["registry"], PATH).destinations["escrow"].identity_file == PATH.with_name(
        "id_ed25519"
    )
    (tmp_path / "id_ed25519").touch()
    assert (
        loading.parse(EXAMPLES["registry"], PATH).destinations["escrow"].identity_file
        == tmp_path / "id_ed25519"
    )


def test_one_credential_does_not_stand_in_for_two_files(tmp_path, monkeypatch):
    def with_passphrase_file(name):
        document = loading.tables(EXAMPLES["registry"], PATH)
        document["openpgp"]["passphrase_file"] = name
        return loading.validated(document, PATH)

    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "id_ed25519").touch()
    assert with_passphrase_file("id_ed25519").openpgp.passphrase_file == tmp_path / "id_ed25519"
    with pytest.raises(ConfigError, match=r"id_ed25519 cannot stand for both .*other/id_ed25519"):
        with_passphrase_file("other/id_ed25519")


@pytest.mark.parametrize(
    ("side", "old", "new", "message"),
    [
        (
            "registry",
            "#settle_seconds",
            "setle_seconds",
            "unknown key registry.setle_seconds; did you mean settle_seconds?",
        ),
        (
            "registry",
            "known_hosts =",
            "knownhosts =",
            "destinations.escrow.knownhosts; did you mean known_hosts?",
        ),
        ("registry", "[tlds.ex", "[tld.ex", "unknown key tld; did you mean tlds?"),
        ("registry", "known_hosts =", "#", "needs known_hosts"),
        ("registry", '["escrow"]', '["agent"]', "there is no [destinations.agent]"),
        ("registry", '["escrow"]', '"escrow"', "list in [brackets]"),
        ("registry", '["escrow"]', "[]", "would go nowhere"),
        ("registry", "tlds.example", "tlds.EXAMPLE", "lower case"),
        ("registry", "1" * 40, "1" * 16, "full OpenPGP fingerprint"),
        ("registry", "1" * 40, "1" * 63, "40 or 64 hex digits"),
        (
            "registry",
            "#settle_seconds = 10",
            "settle_seconds = -1",
            "registry.settle_seconds: Input should be greater",
        ),
        ("registry", "#[defaults]", "[defaults]\nretention_days = 1", "only an agent"),
        (
            "registry",
            "#[defaults]",
            '[defaults]\nprofile = "rst"',
            "defaults.profile: Input should be 'none' or",
        ),
        ("agent", "#[defaults]", '[defaults]\ndatamodel = "minimum"', "did you mean data_model?"),
        ("registry", "#[icann]", '[icann]\nurl = "http://x"', "https://"),
        ("registry", "[registry]", "[registry", "not valid TOML"),
        ("registry", "[registry]", "[agent]\n[registry]", "exactly one of the tables"),
        ("agent", "archive_dir =", "#", "archive_dir is missing"),
        ("agent", 'signers = ["1', "#", "depositors.example.signers is missing"),
        ("agent", "#[defaults]", "[tlds.other]", "no depositor lists this TLD"),
        ("agent", "#[defaults]", '[defaults.severities]\nRDE_ARMOURED = "info"', "did you mean RDE_ARMORED?"),
        (
            "agent",
            "#[defaults]",
            '[defaults.severities]\nRDE_INVALID_SIGNATURE = "info"',
            "cannot be changed",
        ),
        (
            "agent",
            "#[defaults]",
            f'[depositors.b]\ninbox = "b"\nsigners = ["{"1" * 40}"]\ntlds = ["example"]',
            "both have the TLD",
        ),
    ],
)
def test_errors_name_the_key_and_the_cause(side, old, new, message):
    assert old in EXAMPLES[side]
    with pytest.raises(ConfigError, match=re.escape(message)):
        loading.parse(EXAMPLES[side].replace(old, new, 1), PATH)


SHORT = f"""[agent]
name = '''
[log]
'''
state_dir = "state"
archive_dir = "archive"
[depositors."a.b"]
inbox = "inbox"
signers = [
  "{"1" * 40}",  # ] = [
]
tlds = ["example"]

[openpgp]
home = "gnupg"
key = "{"2" * 40}"
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("old", "new", "start"),
    [
        ("home", "workers = 2\nhome", "line 15: unknown key openpgp.workers; it belongs in [agent]"),
        (
            "home",
            "deadline = 1\nhome",
            "line 15: unknown key openpgp.deadline; it belongs in [defaults] or [tlds.NAME]",
        ),
        ("[agent]", "level = 1\n[agent]", "line 1: unknown key level; it belongs in [log]"),
        (
            "state_dir",
            "spool_days = 1\nstate_dir",
            "line 5: unknown key agent.spool_days; only a registry has",
        ),
        (
            "[openpgp]",
            "[destinations.x]\n[openpgp]",
            "line 14: unknown key destinations; only a registry has",
        ),
        ('"example"', '"EXAMPLE"', "line 12: depositors.a.b.tlds.0: write the TLD"),
        ('inbox = "inbox"', "", "line 7: depositors.a.b.inbox is missing"),
        ("[openpgp]", "[log]\nlevel = 1\n[openpgp]", "line 15: log.level: Input should be"),
        ("[agent]", "\nmetrics = { port = 0 }\n[agent]", "line 2: metrics.port: Input should be"),
        ("[openpgp]", "[tlds.other]\n[openpgp]", "line 14: tlds.other: no depositor"),
    ],
)
def test_errors_give_the_line_and_the_table_that_a_key_belongs_in(old, new, start, newline):
    with pytest.raises(ConfigError) as raised:
        loading.parse(SHORT.replace(old, new).replace("\n", newline), PATH)
    assert str(raised.value).startswith(f"{PATH}: {start}")


def test_files_as_windows_saves_them(tmp_path):
    path = tmp_path / "agent.toml"
    path.write_text(
        EXAMPLES["agent"].replace("1" * 40, "1111 abcd " * 5), encoding="utf-8-sig", newline="\r\n"
    )
    assert load(path).signers_of("example") == ("1111ABCD" * 5,)
    path.write_text(EXAMPLES["agent"], encoding="utf-16")
    with pytest.raises(ConfigError, match="not UTF-8 at byte 0"):
        load(path)


BARE = {side: re.sub(r" *#.*|\n(?=\n)", "", text) for side, text in EXAMPLES.items()}


@fuzz
@given(st.sampled_from([text.encode() for text in BARE.values()]).flatmap(mutations))
def test_any_text_is_a_configuration_or_a_config_error(data):
    with suppress(ConfigError):
        assert loading.parse(data.decode(errors="replace"), PATH).daemon.state_dir.is_absolute()


KEYS = [
    (side, name, key) for side in EXAMPLES for name, model in sections(side) for key in model.model_fields
]


@fuzz
@given(st.sampled_from(KEYS), json_values)
def test_any_value_is_taken_or_is_a_config_error(place, value):
    side, name, key = place
    document = loading.tables(EXAMPLES[side], PATH)
    table = document.setdefault(name, {})
    next((t for t in table.values() if isinstance(t, dict)), table)[key] = value
    with suppress(ConfigError):
        assert loading.validated(document, PATH).side == side


def with_setting(line):
    """Load the agent's example with one more setting, given as `table.key = value`."""
    document = loading.tables(EXAMPLES["agent"], PATH)
    for table, settings in loading.tables(line, PATH).items():
        document.setdefault(table, {}).update(settings)
    return loading.validated(document, PATH)


@pytest.mark.parametrize(
    ("key", "values", "form"),
    [
        ("defaults.deadline", ["2359", "23.59", '"2359"', '"23.59"', "true", "0"], "23:59:00"),
        ("defaults.start", ["20240107", "0", "86400", '"86400"', "true"], "YYYY-MM-DD"),
        ("defaults.retention_days", ["1.000", '"1.000"', "true", "1e3"], "a whole number"),
        ("agent.scrub_deep", ["1", "0", "1.0", '"1"'], "true or false"),
        ("agent.scan_seconds", ["true"], "a number"),
    ],
)
def test_a_value_of_the_wrong_kind_is_refused_with_the_right_form(key, values, form):
    for value in values:
        with pytest.raises(ConfigError, match=f"{key}: expected .*{form}.*; found"):
            with_setting(f"{key} = {value}")


@pytest.mark.parametrize("side", EXAMPLES)
def test_no_setting_takes_a_boolean_for_a_number_or_the_reverse(side):
    refused = 0
    for _, model in sections(side):
        for key, field in model.model_fields.items():
            is_flag = bool in (field.annotation, *get_args(field.annotation))
            with pytest.raises(ValidationError) as raised:
                model.model_validate({key: 1 if is_flag else True})
            assert any(error["loc"][:1] == (key,) for error in raised.value.errors()), key
            refused += 1
    assert refused > 80


@pytest.mark.parametrize(
    ("key", "written", "meant"),
    [
        ("defaults.deadline", '"23:59"', time(23, 59)),
        ("defaults.deadline", '"06:00:00Z"', time(6)),
        ("defaults.deadline", "06:30:00", time(6, 30)),
        ("defaults.start", '"2024-01-07"', date(2024, 1, 7)),
        ("defaults.start", "2024-01-07T00:00:00", date(2024, 1, 7)),
        ("defaults.retention_days", '"30"', 30),
        ("defaults.retention_days", "1_000", 1000),
        ("agent.scrub_deep", '"yes"', True),
        ("agent.scan_seconds", '"0.5"', 0.5),
        ("agent.scan_seconds", "2", 2),
    ],
)
def test_forms_with_one_reading_are_taken(key, written, meant):
    assert attrgetter(key)(with_setting(f"{key} = {written}")) == meant


MAIL = '\n[mail]\nhost = "smtp.example"\nfrom = "escrow@agent.example"\n'


@pytest.mark.parametrize(("tls", "port"), [("", 587), ('tls = "implicit"', 465), ('tls = "none"', 25)])
def test_the_mail_port_follows_the_kind_of_tls(tls, port):
    assert loading.parse(EXAMPLES["agent"] + MAIL + tls, PATH).mail.server_port == port


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('contacts = ["a@b.example\\nBcc: c@d.example"]', "expected one address"),
        ('contacts = ["a@b.example, c@d.example"]', "expected one address"),
        (MAIL.replace("from", "form"), "did you mean from"),
        (MAIL + 'user = "escrow"', "go together"),
        (MAIL + 'user = "escrow"\npassword_file = "p"\ntls = "none"', "a login needs tls"),
    ],
)
def test_bad_mail_settings(text, cause):
    with pytest.raises(ConfigError, match=cause):
        loading.parse(EXAMPLES["agent"] + text, PATH)
