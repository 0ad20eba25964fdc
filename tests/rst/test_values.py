"""The lists that an operator gives, and the forms of single values."""

import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdexfer.config import RstInputs
from rdexfer.errors import ConfigError
from rdexfer.model import syntax
from rdexfer.model.namespaces import tag
from rdexfer.model.syntax import country_codes
from rdexfer.reader.schemas import load_schemas
from rdexfer.rst import Lists
from rdexfer.verify.csv_types import faults
from tests.support.fuzzing import fuzz, mutations


def iana(id, *records):
    inner = "".join(f"<record>{record}</record>" for record in records)
    return (
        f'<registry xmlns="http://www.iana.org/assignments" id="{id}"><registry>{inner}</registry></registry>'
    )


def load(folder, name, data):
    (path := folder / "list").write_bytes(data if isinstance(data, bytes) else data.encode())
    return getattr(Lists.load(RstInputs(**{f"{name}_file": path})), name)


REGISTRARS = '"ID",Registrar Name,Status,RDAP Base URL\r\n2,"Ä, B\r\n3",Accredited,\r\n9999,C,Reserved,\r\n'
EXTENSIONS = {
    "uris": {"objects": [{"uri": "urn:a"}], "extensions": [{"ref": "https://r.test", "uri": "urn:b"}]}
}
FORMS = [
    ("registrar_ids", REGISTRARS, {"2", "9999"}),
    ("registrar_ids", REGISTRARS.encode("utf-16"), {"2", "9999"}),
    ("registrar_ids", REGISTRARS.replace(",", ";").encode("cp1252"), {"2", "9999"}),
    ("registrar_ids", "\ufeff# ours\n\n 002 \r9999", {"2", "9999"}),
    ("registrar_ids", iana("registrar-ids", "<value>2</value><name>3</name>"), {"2"}),
    ("repository_ids", 'EPP Repository ID,Change Controller\n"AB, #x0041 #x0042",X\n', {"AB"}),
    ("repository_ids", iana("epp-repository-ids", "<id>ÄB,\n #x00C4 #x0042</id>"), {"ÄB"}),
    ("repository_ids", "ID\nAB\n", {"ID", "AB"}),
    ("epp_extensions", json.dumps(EXTENSIONS), {"urn:a", "urn:b"}),
    ("idn_tables", "DE\nund-Latn\n", {"de", "und-latn"}),
    ("idn_tables", "", set()),
]


@pytest.mark.parametrize(("name", "data", "values"), FORMS, ids=range(len(FORMS)))
def test_lists_as_they_are_published_or_saved(tmp_path, name, data, values):
    assert load(tmp_path, name, data) == values


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("registrar_ids", "1\ntwo\n", "line 2: 'two' is not a registrar id"),
        ("registrar_ids", "# none\n", "it lists nothing"),
        ("registrar_ids", "1,2,3\n", "line 1 has several values"),
        ("registrar_ids", iana("epp-repository-ids", "<id>A</id>"), "not IANA's registrar-ids.xml"),
        ("registrar_ids", "<registry>", "cannot use the list"),
        ("repository_ids", REGISTRARS, "is not an EPP repository id|several values"),
        ("epp_extensions", iana("epp-extensions"), "IANA's own files have none"),
        ("epp_extensions", "Name of Extension,Reference\nA,B\n", "IANA's own files have none"),
        ("epp_extensions", '{"uris": 1}', "not ICANN's epp-extensions.json"),
        ("idn_tables", "de,es\n", "line 1 has several values"),
    ],
)
def test_a_faulty_list_is_named_with_its_cause(tmp_path, name, data, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, name, data)


@fuzz
@given(form=st.sampled_from([form for form in FORMS if form[1] and isinstance(form[1], str)]), data=st.data())
def test_any_file_is_a_list_or_a_config_error(tmp_path_factory, form, data):
    with suppress(ConfigError):
        assert all(load(tmp_path_factory.getbasetemp(), form[0], data.draw(mutations(form[1].encode()))))


def test_country_codes_are_the_assigned_ones():
    assert {"GB", "AQ", "SS"} <= country_codes()
    assert not {"UK", "EU", "XK", "AN"} & country_codes()


@pytest.mark.parametrize(
    ("test", "good", "bad"),
    [
        (
            syntax.is_domain_name,
            ["A.Example", "a--b.example", "XN--BCHER-KVA.example", "a" * 63 + ".xn--p1ai"],
            ["example", "a.example.", "ab--c.example", "xn--a.example", "xn--ls8h.example", "\u212a.example"],
        ),
        (
            syntax.is_host_name,
            ["ns.xn--ls8h.la"],
            ["192.0.2.1", "a-.test", "a." * 126 + "bc", "a" * 64 + ".b"],
        ),
        (
            syntax.is_email,
            ["a.b+c@d", '"a b\\""@d.test', "a@[192.0.2.1]"],
            ["a", "a@", ".a@d", "a b@d", "ä@d.test", "a@d..test", "A <a@d.test>"],
        ),
        (
            syntax.is_url,
            ["https://a.test", "ftp://[::1]:21/a%20b"],
            ["a.test/x", "http://", "http://a b", "http://a:x"],
        ),
        (syntax.ip_version, ["192.0.2.1", "::ffff:192.0.2.1"], ["192.0.2.01", "192.0.2", "fe80::1%eth0"]),
    ],
)
def test_forms_of_values(test, good, bad):
    assert [value for value in good + bad if test(value)] == good


@fuzz
@given(st.text("aZ9_-ä$. ", min_size=1, max_size=12).map(str.strip).filter(bool))
def test_a_roid_is_what_the_schema_takes_for_one(text):
    assert bool(syntax.repository_id(text)) != bool(faults(load_schemas(), tag("eppcom:roidType"), [text]))
