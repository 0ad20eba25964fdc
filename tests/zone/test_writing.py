"""The zone that a deposit implies: each rule, the file's form, and real name server software."""

import subprocess

import dns.exception
import dns.flags
import dns.message
import dns.query
import dns.rcode
import pytest

from rdexfer.sample import SampleRegistry
from rdexfer.verify import Options, readers
from rdexfer.zone.records import dnskey_wire, ds_of_key
from rdexfer.zone.steps import ZoneRequest, make_zone
from tests.rebuild.deposits import deposit, element, table
from tests.support import free_port, need, wait_for
from tests.support.world import rdexfer
from tests.zone.registries import (
    DIGEST,
    REGISTRAR,
    domain,
    ds,
    host,
    implied_by,
    nndn,
    records_in,
    registry,
    written,
)

NS = "ns.example.net"
# The key of RFC 4034 section 5.4 and RFC 4509 section 2.3
RFC_KEY = (
    "AQOeiiR0GOMYkDshWoSKz9Xz fwJr1AYtsmx3TGkJaNXVbfi/ 2pHm822aJ5iI9BMzNXxeYCmZ DRD99WYwYqUSdjMmmAphXdvx"
    " egXd/M5+X7OrzKBaMbCVdFLU Uh6DhweJBjEVv5f2wwjM9Xzc nOf+EPbtG9DMBmADjFDc2w/r ljwvFw=="
)
KEY_DATA = element("secDNS:keyData", flags=256, protocol=3, alg=5, pubKey=RFC_KEY)


def check_with_bind(path):
    command = [need("named-checkzone"), "-i", "local", "-k", "fail", "example", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("model", "hosts"), [("xml", 40), ("csv", 40), ("xml", 0), ("csv", 0)])
def test_a_chain_gives_the_records_of_the_samples_last_day(tmp_path, model, hosts):
    sample, twin = (
        SampleRegistry("example", domains=200, hosts=hosts, model=each) for each in (model, "xml")
    )
    sample.write(tmp_path / "in")
    sample.advance(0.3)
    twin.advance(0.3)
    sample.write(tmp_path / "in", "DIFF")
    outcome = rdexfer("zone", tmp_path / "in", "--out", tmp_path / "zone")
    expected = implied_by(twin)
    assert {each.split()[1] for each in expected} == ({"ns", "ds", "a", "aaaa"} if hosts else {"ns", "ds"})
    assert records_in(tmp_path / "zone") == expected
    assert "placeholder ns.invalid." in outcome.err
    check_with_bind(tmp_path / "zone")


def test_worker_processes_give_the_same_records_and_progress_is_reported(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
    sample, done = SampleRegistry("example"), []
    xml = sample.write(tmp_path)
    make_zone([xml], ZoneRequest(out=tmp_path / "zone"), Options(workers=2), progress=done.append)
    assert records_in(tmp_path / "zone") == implied_by(sample)
    assert sum(done) >= 2 * xml.stat().st_size  # once verified, once read
    assert capfd.readouterr().err == ""


def test_statuses_and_policy_decide_what_is_delegated(tmp_path):
    past = "2023-12-31T23:59:59Z"
    xml = registry(
        tmp_path,
        domain("OK.Example", NS, statuses=["clientUpdateProhibited", "pendingTransfer"]),
        domain("bare.example", dnssec=ds()),
        *(
            domain(f"{status}.example", NS, statuses=["clientRenewProhibited", status], dnssec=ds())
            for status in ("clientHold", "serverHold", "inactive")
        ),
        domain("deleted.example", NS, statuses=["pendingDelete"]),
        domain("expired.example", NS, expiry=past),
        domain("restoring.example", NS, expiry=past, rgp="pendingRestore"),
    )

    def delegating(*labels):
        return {f"{label}.example. ns {NS}." for label in labels}

    assert written(xml) == delegating("ok", "expired", "restoring")
    other_policy = written(xml, "--pending-delete", "publish", "--expired", "withhold")
    assert other_policy == delegating("ok", "deleted", "restoring")


def test_narrow_and_wide_glue(tmp_path):
    hosts = {"ns.a.example": 1, "a.example": 2, "ns.xa.example": 3, NS: 4, "unused.a.example": 5}
    xml = registry(
        tmp_path,
        domain("a.example", "NS.A.example", "a.example", "ns.xa.example", NS),
        domain("held.example", "ns.held.example", statuses=["clientHold"]),
        domain("b.example", ("ns.b.example", "192.0.2.7", "2001:DB8:0:0::07"), ("ns.d.example", "192.0.2.8")),
        domain("c.example", ("ns.b.example", "192.0.2.66")),
        *(host(name, f"192.0.2.{number}") for name, number in hosts.items()),
        host("ns.held.example", "192.0.2.6"),
    )
    narrow = {"ns.a.example. a 192.0.2.1", "a.example. a 192.0.2.2"}
    narrow |= {"ns.b.example. a 192.0.2.7", "ns.b.example. aaaa 2001:db8::7"}
    wide = narrow | {"ns.xa.example. a 192.0.2.3", "ns.d.example. a 192.0.2.8"}
    assert {each for each in written(xml) if " ns " not in each} == narrow
    assert {each for each in written(xml, "--glue", "wide") if " ns " not in each} == wide


def test_a_ds_is_computed_only_from_a_key_that_stands_alone(tmp_path):
    both = domain("both.example.com", NS, dnssec=ds(7, inner=KEY_DATA) + ds(8))
    xml = registry(tmp_path, domain("dskey.example.com", NS, dnssec=KEY_DATA), both, tld="example.com")
    assert {each for each in written(xml, "--digest", "sha1", "--digest", "sha256") if " ds " in each} == {
        "dskey.example.com. ds 60485 5 1 2bb183af5f22588179a53b0a98631fad1a292118",
        "dskey.example.com. ds 60485 5 2 d4b7d520e7bb5f0f67674a0cceb1e3e0614b93c4f9e99b8383f6a1e4469da50a",
        *(f"both.example.com. ds {tag} 13 2 {DIGEST.lower()}" for tag in (7, 8)),
    }


@pytest.mark.filterwarnings("ignore:DSA is deprecated")
@pytest.mark.parametrize("algorithm", ["1", "13"])
@pytest.mark.parametrize("key", [RFC_KEY, "////" * 99])
def test_a_computed_ds_is_the_one_that_dnspython_computes(algorithm, key):
    from dns import dnssec, rdata

    record = rdata.from_text("IN", "DNSKEY", f"257 3 {algorithm} {key}")
    expected = dnssec.make_ds("a.example.", record, "sha384", policy=dnssec.allow_all_policy)
    assert ds_of_key("a.example.", dnskey_wire("257", "3", algorithm, key), "sha384") == expected.to_text()


def test_only_a_mirrored_nndn_gets_the_name_servers_of_its_original(tmp_path):
    xml = registry(
        tmp_path,
        domain("a.example", NS, dnssec=ds()),
        domain("held.example", NS, statuses=["serverHold"]),
        nndn("mirror.example", "mirrored", "A.example"),
        nndn("dname.example", "mirrored", "a.example", 'mirroringNS="0"'),
        nndn("of-held.example", "mirrored", "held.example"),
        nndn("blocked.example", "blocked", "a.example"),
    )
    assert {each for each in written(xml) if not each.startswith("a.")} == {f"mirror.example. ns {NS}."}


def test_csv_name_servers_by_roid(tmp_path):
    def tables(prefix, *definitions):
        return element(f"{prefix}:contents", "".join(table(tmp_path, *each) for each in definitions))

    name, roid = 'csvDomain:fName parent="true"', 'rdeCsv:fRoid parent="true"'
    domains = tables(
        "csvDomain",
        ("domain", ["csvDomain:fName", "rdeCsv:fRoid", "rdeCsv:fClID"], "a.example,D1-EX,one\n"),
        ("domainStatuses", [name, "csvDomain:fStatus"], "a.example,ok\n"),
        ("domainNameServers", [name, "rdeCsv:fRoid"], "a.example,H1-EX\na.example,H2-EX\n"),
    )
    hosts = tables(
        "csvHost",
        ("host", ["csvHost:fName", "rdeCsv:fRoid"], "ns.a.example,H1-EX\nno name,H2-EX\n"),
        ("hostStatuses", [roid, "csvHost:fStatus"], "H1-EX,ok\nH2-EX,ok\n"),
        ("hostAddresses", [roid, "csvHost:fAddr", "csvHost:fAddrVersion"], "H1-EX,192.0.2.1,v4\n"),
    )
    counts = [("csvDomain", 1), ("csvHost", 2), ("rdeRegistrar", 1)]
    xml = deposit(tmp_path, 1, REGISTRAR + domains + hosts, counts=counts)
    outcome = rdexfer("zone", xml, "--out", tmp_path / "zone", expect=1)
    assert records_in(tmp_path / "zone") == {"a.example. ns ns.a.example.", "ns.a.example. a 192.0.2.1"}
    assert "no host with a valid name has this ROID: H2-EX" in outcome.out


def test_values_that_are_not_valid_are_reported_and_never_written(tmp_path):
    names = ["x&#10;$INCLUDE b.example", "a;b.example", "\u212a.example", "a.test", "example", "'.example"]
    servers = ["ns.example.net.&#10;b 1 in a 192.0.2.9", "192.0.2.1", "@", "a" * 64 + ".net"]
    addresses = ["192.0.2.1&#10;$TTL 1", "192.0.2.01", "fe80::1%eth0"]
    xml = registry(
        tmp_path,
        *(domain(name, NS) for name in names),
        domain("a.example", "ns.a.example", *servers, dnssec=ds(digest="ABCD")),
        host("ns.a.example", *addresses),
        nndn("mirror.example", "mirrored"),
    )
    outcome = rdexfer("zone", xml, "--out", tmp_path / "zone", "--json", expect=1)
    assert records_in(tmp_path / "zone") == {"a.example. ns ns.a.example."}
    values = {each.replace("&#10;", " ") for each in (*names, *servers, *addresses, "1 13 2 ABCD", "(empty)")}
    assert {each["value"] for each in outcome.json["omissions"]} == values
    assert outcome.json["omitted"] == len(values)
    assert "no address for name servers" in outcome.err
    check_with_bind(tmp_path / "zone")


@pytest.fixture
def small(tmp_path):
    return registry(
        tmp_path, domain("a.example", "ns.a.example", dnssec=ds()), host("ns.a.example", "192.0.2.1")
    )


def test_the_file_has_icanns_form(small, tmp_path):
    apex = ["--name-server", "B.nic.example=192.0.2.53,2001:db8::53", "--name-server", NS]
    apex += ["--hostmaster", "dns.admin@example.net", "--serial", 0, "--ttl", 60]
    rdexfer("zone", small, "--out", tmp_path / "zone", *apex)
    soa = "example.\t60\tin\tsoa\tb.nic.example. dns\\.admin.example.net. 0 1800 900 604800 3600\n"
    assert (tmp_path / "zone").read_text() == (
        f"{soa}a.example.\t60\tin\tds\t1 13 2 {DIGEST.lower()}\n"
        "a.example.\t60\tin\tns\tns.a.example.\n"
        "b.nic.example.\t60\tin\ta\t192.0.2.53\n"
        "b.nic.example.\t60\tin\taaaa\t2001:db8::53\n"
        "example.\t60\tin\tns\tb.nic.example.\n"
        "example.\t60\tin\tns\tns.example.net.\n"
        f"ns.a.example.\t60\tin\ta\t192.0.2.1\n{soa}"
    )
    check_with_bind(tmp_path / "zone")


def test_the_apex_and_ttls_come_from_a_real_zone(small, tmp_path):
    (tmp_path / "real").write_text(
        '$TTL 10\n@ SOA NS.nic admin 7 1 2 3 4\n 20 NS ns.nic\n TXT "it\'s; Here"\n DNSKEY 257 3 13 AAAA\n'
        f"ns.nic 30 A 192.0.2.53\nz 40 NS {NS}.\n 50 DS 1 13 2 {DIGEST}\n"
    )
    outcome = rdexfer(
        "zone", small, "--out", tmp_path / "zone", "--apex-from", tmp_path / "real", "--single-soa"
    )
    assert (tmp_path / "zone").read_text().replace("\tin\t", " ").replace("\t", " ").splitlines() == [
        "example. 10 soa ns.nic.example. admin.example. 7 1 2 3 4",
        "a.example. 40 ns ns.a.example.",
        f"a.example. 50 ds 1 13 2 {DIGEST.lower()}",
        'example. 10 txt "it\'s; Here"',
        "example. 20 ns ns.nic.example.",
        "ns.a.example. 30 a 192.0.2.1",
        "ns.nic.example. 30 a 192.0.2.53",
    ]
    assert "sign it" in outcome.err and "placeholder" not in outcome.err


def test_wrong_usage_names_its_cause_and_overwrites_nothing(small, tmp_path):
    before, out = small.read_bytes(), ["--out", tmp_path / "zone"]
    for arguments, message in [
        ([], "give --out"),
        (["--out", small], "exists already"),
        (["--against", small, "--serial", 0], "--serial needs --out"),
        ([*out, "--name-server", "a b.example"], "not a full host name"),
        ([*out, "--name-server", "a.example=1.2.3"], "not an IP address"),
        ([*out, "--name-server", f"{NS}=192.0.2.1"], "not below example."),
    ]:
        assert message in rdexfer("zone", small, *arguments, expect=2).err
    assert small.read_bytes() == before and not (tmp_path / "zone").exists()


def test_nsd_serves_the_zone(small, tmp_path):
    rdexfer("zone", small, "--out", tmp_path / "zone", "--name-server", NS, "--single-soa")
    port = free_port()
    (tmp_path / "nsd.conf").write_text(
        f'server:\n ip-address: 127.0.0.1@{port}\n username: ""\n chroot: ""\n database: ""\n'
        f' zonesdir: "{tmp_path}"\n xfrdir: "{tmp_path}"\n pidfile: "{tmp_path}/pid"\n'
        f' xfrdfile: "{tmp_path}/xfrd"\n zonelistfile: "{tmp_path}/list"\n logfile: "{tmp_path}/log"\n'
        "remote-control:\n control-enable: no\nzone:\n name: example\n zonefile: zone\n"
    )

    def ask(name, type):
        try:
            return dns.query.tcp(dns.message.make_query(name, type), "127.0.0.1", 10, port)
        except (OSError, EOFError, dns.exception.Timeout):
            return None

    with subprocess.Popen([need("nsd"), "-d", "-c", tmp_path / "nsd.conf"]) as server:
        try:
            soa = wait_for(lambda: ask("example", "SOA"), "nsd to answer")
            assert soa.flags & dns.flags.AA and soa.answer[0][0].serial == 2024010100
            referral = ask("www.a.example", "A")
            assert list(map(str, referral.authority + referral.additional)) == [
                "a.example. 86400 IN NS ns.a.example.",
                "ns.a.example. 86400 IN A 192.0.2.1",
            ]
            assert ask("a.example", "DS").answer[0][0].digest == bytes.fromhex(DIGEST)
            assert ask("b.example", "NS").rcode() == dns.rcode.NXDOMAIN
        finally:
            server.terminate()
