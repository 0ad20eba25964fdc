"""Comparing a deposit with a real zone."""

import gzip
import subprocess

from rdexfer.sample import SampleRegistry
from tests.support import need
from tests.support.world import rdexfer
from tests.zone.registries import DIGEST, domain, ds, host, implied_by, nndn, registry

NS = "ns.example.net"
APEX = "$TTL 1h\n@ SOA a.nic admin 42 1 2 3 4\n NS a.nic\na.nic A 192.0.2.53\n"


def test_each_kind_of_discrepancy(tmp_path):
    xml = registry(
        tmp_path,
        domain("same.example", "ns.same.example", dnssec=ds()),
        host("ns.same.example", "2001:db8::1"),
        domain("gone.example", NS, dnssec=ds()),
        domain("held.example", NS, statuses=["serverHold"]),
        domain("bare.example"),
        nndn("blocked.example", "blocked"),
        domain("moved.example", NS, "old.example.net"),
        domain("rolled.example", NS, dnssec=ds()),
        domain("glue.example", ("a.glue.example", "192.0.2.1"), ("b.glue.example", "192.0.2.2")),
    )
    (tmp_path / "real").write_text(
        f"{APEX}SAME 5 NS Ns.Same\n DS 1 13 2 {DIGEST[:9]} {DIGEST[9:]}\nns.same AAAA 2001:DB8:0::0:1\n"
        + "".join(
            f"{name} NS {NS}.\n" for name in ("new", "new", "held", "bare", "blocked", "moved", "rolled")
        )
        + f"new DS 1 13 2 {DIGEST}\nmoved NS new.example.net.\nglue NS a.glue\n NS b.glue\n"
        "a.glue A 192.0.2.9\nc.glue A 192.0.2.3\n_tcp.nic TXT x\nelsewhere.test. A 192.0.2.1\n"
    )
    command = ["zone", xml, "--against", tmp_path / "real"]
    outcome = rdexfer(*command, "--json", "--listing", tmp_path / "listing", expect=1)
    comparison, signer = outcome.json["comparison"], f"DS 1 13 2 {DIGEST.lower()}"
    assert {
        group["kind"]: [tuple(each.values()) for each in group["listed"]] for group in comparison["kinds"]
    } == {
        "not_in_deposit": [("new.example.", None, [], [signer, f"NS {NS}."])],
        "not_in_zone": [("gone.example.", None, [signer, f"NS {NS}."], [])],
        "withheld_in_zone": [
            ("bare.example.", "no name server", [], [f"NS {NS}."]),
            ("blocked.example.", "NNDN blocked", [], [f"NS {NS}."]),
            ("held.example.", "serverHold", [], [f"NS {NS}."]),
        ],
        "ns_differs": [("moved.example.", None, ["NS old.example.net."], ["NS new.example.net."])],
        "ds_differs": [("rolled.example.", None, [signer], [])],
        "glue_differs": [("a.glue.example.", None, ["A 192.0.2.1"], ["A 192.0.2.9"])],
        "glue_not_in_zone": [("b.glue.example.", None, ["A 192.0.2.2"], [])],
        "glue_not_implied": [("c.glue.example.", None, [], ["A 192.0.2.3"])],
        "other_records": [("_tcp.nic.example.", None, [], ['TXT "x"'])],
    }
    assert (comparison["serial"], comparison["names"], comparison["differing"]) == (42, 14, 11)
    assert "outside the zone, which are ignored: 1" in outcome.err
    listing = (tmp_path / "listing").read_text().splitlines()
    assert len(listing) == 15 and f"not_in_deposit\tnew.example.\tzone\tNS\t{NS}." in listing

    text = rdexfer(*command, "--limit", 1, "--ignore", "glue.example", expect=1).out
    for part in (
        "watermark 2024-01-01T00:00:00",
        "serial 42",
        "zone: 3 (30.00%)",
        "and 2 more",
        "8 of 10 names",
    ):
        assert part in text


def test_a_signed_and_gzipped_zone_agrees_until_the_deposit_leaves_out_domains(tmp_path):
    sample = SampleRegistry("example", domains=100)
    (tmp_path / "plain").write_text(APEX + "".join(f"{each}\n" for each in implied_by(sample)))
    for command in (
        [need("dnssec-keygen"), "-a", "ED25519", "-f", "KSK", "example"],
        [need("dnssec-signzone"), "-S", "-z", "-3", "-", "-o", "example", "-f", "signed", "plain"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    signed = (tmp_path / "signed").read_bytes()
    assert b"NSEC3" in signed
    (tmp_path / "real").write_bytes(gzip.compress(signed))
    assert "No discrepancies" in rdexfer("zone", sample.write(tmp_path), "--against", tmp_path / "real").out

    half = SampleRegistry("example", domains=50, contacts=50, hosts=10)
    result = rdexfer(
        "zone", half.write(tmp_path / "half"), "--against", tmp_path / "real", "--json", expect=1
    )
    delegated = [{each.split()[0] for each in implied_by(side) if " ns " in each} for side in (sample, half)]
    missing = result.json["comparison"]["kinds"][0]
    assert missing["total"] > 40
    assert {each["name"] for each in missing["listed"]} == delegated[0] - delegated[1]


def test_a_file_that_is_not_the_whole_zone_is_refused(tmp_path):
    xml = registry(tmp_path, domain("a.example", NS))
    for text, message in [
        ("; Transfer failed.\n", "has no SOA record"),
        (f"$ORIGIN test.\n{APEX}", "has the zone test."),
        (APEX + APEX.replace("42", "43"), "SOA records that differ"),
    ]:
        (tmp_path / "real").write_text(text)
        outcome = rdexfer("zone", xml, "--against", tmp_path / "real", "--out", tmp_path / "zone", expect=2)
        assert message in outcome.err and not (tmp_path / "zone").exists()
