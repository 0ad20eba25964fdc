from datetime import UTC, datetime

import pytest

from rdexfer.config import Icann
from rdexfer.errors import ConfigError, RdexferError, Retryable
from rdexfer.icann.client import MAX_ANSWER_BYTES, Client, Rejected
from rdexfer.icann.documents import DepositReport, notification, report
from tests.support import free_port
from tests.support.icann_server import IcannServer, result

MOMENT = datetime(2024, 1, 7, tzinfo=UTC)
DEPOSIT = DepositReport("example", "id1", 0, MOMENT, "FULL", MOMENT, [])


@pytest.fixture
def icann(tmp_path):
    with IcannServer(tmp_path / "icann") as server:
        yield server


def send(settings, deposit_id="id1", name="a.rep", **options):
    with Client(settings) as client:
        client.send("report", "example", deposit_id, name, report(DEPOSIT), **options)


def test_documents_share_one_connection(icann):
    with Client(icann.settings(url=icann.url + "/")) as client:
        client.send("report", "example", "id1", "a", report(DEPOSIT))
        for status in ("DVPN", "DVFN", "DRFN"):
            document = notification("Agent", status, MOMENT.date(), report=DEPOSIT)
            client.send("notification", "example", "", "a", document, user="agent-{tld}")
    assert [(r.method, r.path, r.user) for r in icann.accepted] == [
        ("PUT", "/report/registry-escrow-report/example/id1", "example_ry"),
        *[("POST", "/report/escrow-agent-notification/example", "agent-example")] * 3,
    ]
    assert len({request.client_port for request in icann.requests}) == 1


@pytest.mark.parametrize(
    ("deposit_id", "escaped"), [("a/../b?c#\r\n", "a%2F..%2Fb%3Fc%23%0D%0A"), ("..", "%2E%2E")]
)
def test_id_stays_one_path_segment(icann, deposit_id, escaped):
    with pytest.raises(Rejected, match="2006"):
        send(icann.settings(), deposit_id)
    assert icann.requests[0].path == f"/report/registry-escrow-report/example/{escaped}"


@pytest.mark.parametrize(
    ("kind", "right", "wrong"),
    [
        ("report", b">FULL<", b">WEEKLY<"),
        ("report", b"rdeReport-1.0", b"rdeReport-2.0"),
        ("notification", b">DRFN<", b">LATE<"),
        ("notification", b">2024-01-07<", b">7 January<"),
    ],
)
def test_a_document_that_breaks_the_schema_is_rejected(icann, kind, right, wrong):
    document = report(DEPOSIT) if kind == "report" else notification("Agent", "DRFN", MOMENT.date())
    with Client(icann.settings()) as client:
        client.send(kind, "example", "id1", "a", document)
        with pytest.raises(Rejected, match="2001"):
            client.send(kind, "example", "id1", "a", document.replace(right, wrong))


@pytest.mark.parametrize("status", [200, 400])
def test_other_result_codes_are_rejections(icann, status):
    icann.fail(status, body=result(2007, "switched\n  off&#x9b;"))
    with pytest.raises(Rejected) as failure:
        send(icann.settings())
    assert (failure.value.code, failure.value.message) == (2007, "switched off\\x9b")


UNJUDGED = {
    "empty": (200, b""),
    "page": (200, b"<html>Welcome</html>"),
    "no namespace": (200, b'<response><result code="1000"/></response>'),
    "bad code": (200, result("1e3")),
    "doctype": (200, b'<!DOCTYPE response [<!ENTITY ok "1000">]>' + result("&ok;")),
    "too long": (200, result(1000) + b" " * MAX_ANSWER_BYTES),
    "contradiction": (400, result(1000)),
    "server failure": (500, result(2400)),
    "redirect": (307, b""),
    "hang-up": ("drop", b""),
    "silence": ("stall", b""),
}


@pytest.mark.parametrize("case", UNJUDGED)
def test_anything_else_is_retryable(icann, case):
    status, body = UNJUDGED[case]
    icann.fail(status, body=body)
    with pytest.raises(Retryable):
        send(icann.settings(timeout_seconds=1 if case == "silence" else 60))
    assert len(icann.requests) == 1
    send(icann.settings())
    assert len(icann.accepted) == 1


def test_passwords(icann, tmp_path):
    (tmp_path / "wrong").write_text("hunter2")
    with pytest.raises(Retryable, match=r"401.*user and password"):
        send(icann.settings(), password_file=tmp_path / "wrong")
    with pytest.raises(ConfigError, match="no ICANN password"):
        send(icann.settings(password_file=None))


def test_certificate_and_its_name_are_verified(icann, tmp_path):
    with IcannServer(tmp_path / "other", certified_address="127.0.0.2") as misnamed:
        for settings in (icann.settings(ca_file=None), misnamed.settings()):
            with pytest.raises(Retryable, match="CERTIFICATE_VERIFY_FAILED"):
                send(settings)
    assert icann.requests == misnamed.requests == []
    with pytest.raises(ConfigError, match="cannot read certificates"):
        send(icann.settings(ca_file=icann.password_file))


def test_closed_port_and_bad_url(icann):
    with pytest.raises(Retryable, match="no answer"):
        send(icann.settings(url=f"https://127.0.0.1:{free_port()}"))
    with pytest.raises(ConfigError, match="url is not valid"):
        send(icann.settings(url="https://127.0.0.1:port"))


def test_folder(tmp_path):
    send(Icann(folder=tmp_path / "out"))
    assert [(path.name, path.read_bytes()) for path in (tmp_path / "out").iterdir()] == [
        ("a.rep", report(DEPOSIT))
    ]
    with pytest.raises(Retryable, match="cannot write"):
        send(Icann(folder=tmp_path / "out/a.rep"))
    with pytest.raises(RdexferError, match="cannot be the name"):
        send(Icann(folder=tmp_path / "out"), name="../b.rep")
