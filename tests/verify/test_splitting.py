"""The cutter and the survey: wherever the cuts fall, they see what one parse of the whole file sees."""

import re
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from rdexfer.errors import Retryable
from rdexfer.model.envelope import Count, Envelope
from rdexfer.model.findings import FatalFinding
from rdexfer.reader import xml_boundaries, xml_split
from rdexfer.reader.manifest import MAX_CSV_FILES, NotADeposit, Unfinished, read_envelope
from rdexfer.verify import Options, readers, verify
from tests.support.fuzzing import fuzz
from tests.verify import model as m
from tests.verify.model import URN, domain, edit, policy, registry, write

seeded = settings(fuzz, max_examples=fuzz.max_examples // 2)
OBJECT = "<d:domain><d:name>a</d:name></d:domain>"
OPENING = f'<deposit xmlns="{URN.format("rde")}"\n xmlns:d="{URN.format("rdeDomain")}" a=">">'

fillers = st.sampled_from(
    [
        "",
        "\n",
        "\r\n ",
        "é",
        f"<!--{OBJECT * 3}-->",
        f"<![CDATA[{OBJECT * 3}]]>",
        f"<?p {OBJECT * 3}?>",
        "<!--<?-->",
        "?!",
    ]
)
members = st.recursive(
    st.sampled_from([OBJECT, "<d:domain/>", "<contact>x</contact>", "<other a='/>'><b/></other>"]),
    lambda inner: st.builds(
        lambda name, parts: f"<{name}>{''.join(parts)}</{name}>",
        st.sampled_from(["d:domain", "contents", "other"]),
        st.lists(inner | fillers, max_size=4),
    ),
    max_leaves=6,
)
documents = st.builds(
    lambda deleted, parts: (
        f"{OPENING}<deletes><d:delete>{'<d:name>x</d:name>' * deleted}</d:delete></deletes>"
        f"<contents>{''.join(parts)}</contents></deposit>"
    ),
    st.integers(0, 20),
    st.lists(members | fillers, max_size=25),
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("cut") / "deposit.xml"


@pytest.fixture
def small_steps(monkeypatch):
    """A guess needs a full step beyond its fragment."""
    for module in xml_split, xml_boundaries:
        monkeypatch.setattr(module, "STEP_BYTES", 256)


def objects_of(root, first_line=1):
    return [
        (first_line + e.sourceline, etree.tostring(e, with_tail=False))
        for e in root.xpath("*[local-name()='contents']/* | *[local-name()='deletes']/*/*")
    ]


def read_in_fragments(file, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xml_split, "_READ_BYTES", 63)
        for module in xml_split, xml_boundaries:
            patch.setattr(module, "STEP_BYTES", 64)
        fragments = xml_split.read_fragments(
            file, lambda fragment: objects_of(fragment.parse(), fragment.line), piece_bytes=size
        )
        return [found for fragment in fragments for found in fragment]


def read_whole(data):
    return objects_of(etree.fromstring(data, etree.XMLParser(remove_comments=True, remove_pis=True)))


@seeded
@given(documents, st.integers(1, 400), st.sampled_from(["utf-8", "utf-16"]))
def test_fragments_hold_the_objects_of_the_whole_on_their_lines(file, document, size, encoding):
    file.write_bytes(document.encode(encoding))
    assert read_in_fragments(file, size) == read_whole(document.encode())


@seeded
@given(documents, st.integers(1, 400), st.data())
def test_a_damaged_file_is_refused_or_read_rightly(file, document, size, data):
    start = data.draw(st.integers(0, len(document)))
    damage = data.draw(
        st.sampled_from(["", "<", ">", "&", "<!--", "]]>", "</contents>", "<x:y/>", "\0", "<a>"])
    )
    damaged = (document[:start] + damage + document[start + data.draw(st.integers(0, 30)) :]).encode()
    file.write_bytes(damaged)
    try:
        expected = read_whole(damaged)
    except etree.XMLSyntaxError:
        with pytest.raises(FatalFinding):
            read_in_fragments(file, size)
    else:
        if damaged.startswith(OPENING.encode()):
            assert read_in_fragments(file, size) == expected


def test_the_findings_are_the_same_wherever_the_cuts_fall(tmp_path, small_steps, monkeypatch):
    faulty = [
        domain(f"d{n}.test", **fault)
        for n, fault in enumerate(
            [{"roid": "x"}, {"clID": "gone"}, {"crDate": "2020-01-01T00:00:00"}, {}] * 8
        )
    ]
    deposit = write(tmp_path, registry(*faulty, domain("d3.test"), m.contact("con2", model="csv")))
    edit(
        deposit,
        r"<rdeDomain:domain><rdeDomain:name>d7\.",
        rf"<rde:stray>{m.xml_object(domain()) * 3}</rde:stray>\g<0>",
    )
    edit(deposit, r"<rdeDomain:domain><rdeDomain:name>d9\.", rf"<!--{m.xml_object(domain()) * 3}-->text\g<0>")
    extra = policy() + policy("rdeDomain:upRr") + policy("rdeHost:host", "/rde:deposit/rde:contents")
    edit(deposit, r"<rdeDomain:domain><rdeDomain:name>d20\.", rf"{extra}\g<0>")
    whole = verify(deposit, Options(workers=1))
    assert {finding.code: finding.total for finding in whole.findings if finding.severity != "info"} == {
        "RDE_SCHEMA_VALIDATION_ERROR": 10,
        "RDE_DOMAIN_HAS_INVALID_CLID": 8,
        "RDE_DOMAIN_HAS_NON_UNIQUE_NAME": 1,
        "RDE_DOMAIN_HAS_NON_UNIQUE_ROID": 7,
        "RDE_POLICY_ELEMENT_MISSING": 67,
        "RDE_DATE_NOT_UTC": 8,
    }
    for size in (1, 333, 700, 1500, 4000):
        for workers, exact in ((3, False), (1, True)):
            assert verify(deposit, Options(workers=workers, piece_bytes=size, exact_cuts=exact)) == whole
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
    for size in (1, 1500):
        assert verify(deposit, Options(workers=2, piece_bytes=size)) == whole


def test_a_reading_process_refuses_as_a_thread_does_and_its_death_is_our_fault(tmp_path, monkeypatch):
    deposit = large(tmp_path, "<a></b>")
    refused = verify(deposit, Options(workers=1))
    assert refused.findings[0].code == "RDE_XML_PARSE_ERROR"
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
    assert verify(deposit, Options(workers=2)) == refused
    monkeypatch.setattr(readers, "_MAIN", "import os; os.kill(os.getpid(), 9)")
    with pytest.raises(Retryable, match="ended with status -9"):
        verify(deposit, Options(workers=2))


def large(folder, middle=""):
    """A deposit of several fragments, with `middle` far from both its ends."""
    filler = m.xml_object(domain("profiles.test")) * 4000
    return write(folder, [m.registrar()], extra=filler + middle + filler)


def csv_object(reference, prefix="rdeCsv:", declaration=""):
    p = prefix
    files = f"<{p}files\n><{p}file>{reference}</{p}file></{p}files>"
    return f"<csvHost:contents><{p}csv {declaration} name='host'>{files}</{p}csv></csvHost:contents>"


def test_the_manifest_reader_reads_the_envelope(tmp_path):
    counts = '<rdeHeader:count uri="u" rcdn="Co.Test" registrarId="5">\n 07 </rdeHeader:count>'
    deposit = write(tmp_path, [m.registrar()], "csv", type="DIFF", day=1, counts=counts)
    edit(edit(deposit, "T00:00:00Z", "T24:00:00+02:00"), ">test<", "> .Тест. <")
    assert read_envelope(edit(deposit, " id=", ' resend="2" id=')) == Envelope(
        *("DIFF", "id1", "id0", 2, datetime(2024, 1, 2, 22, tzinfo=UTC), "xn--e1aybc"),
        counts=(Count(URN.format("csvRegistrar"), 1), Count("u", 7, "co.test", "5")),
        csv_files=("diff1-registrar.csv",),
        repository="tld xn--e1aybc",
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_manifest_reader_finds_what_lies_between_objects_and_is_not_fooled(tmp_path, encoding):
    real = csv_object("a<!-- b -->&#46;csv") + csv_object(
        " <![CDATA[b.csv]]> ", "", f'xmlns="{URN.format("rdeCsv")}"'
    )
    decoys = f"<!--{csv_object('comment') * 9000}--><?p {csv_object('pi')}?>"
    decoys += csv_object("other", declaration='xmlns:rdeCsv="urn:other"')
    deposit = large(tmp_path, f"{decoys}{real}{real}HEADER")
    edit(
        deposit,
        r"(<rdeHeader:header>)(.*?)test(.*?</rdeHeader:header>)(.*)HEADER",
        r"<!--\1\2no\3-->\4\1\2test\3",
    )
    deposit.write_bytes(deposit.read_text().encode(encoding))
    envelope = read_envelope(deposit)
    assert (envelope.csv_files, envelope.tld) == (("a.csv", "b.csv"), "test")


def test_a_policy_between_objects_is_not_missed(tmp_path):
    totals = {f.code: f.total for f in verify(large(tmp_path, policy())).findings}
    assert totals["RDE_POLICY_ELEMENT_MISSING"] == 8000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_cut_short_anywhere_is_unfinished(tmp_path, encoding):
    small = write(tmp_path, extra="<!-- c --><![CDATA[ ]]>").read_text().strip().encode(encoding)
    big = large(tmp_path).read_text().strip().encode(encoding)
    for data in (
        *(small[:end] for end in range(0, len(small), 3)),
        small[:-1],
        big[: len(big) // 2],
        big[:-1],
    ):
        (tmp_path / "part.xml").write_bytes(data)
        with pytest.raises(Unfinished):
            read_envelope(tmp_path / "part.xml")


def test_other_xml_is_not_a_deposit(tmp_path):
    (tmp_path / "other.xml").write_text("<deposit><unfinished>")
    with pytest.raises(NotADeposit):
        read_envelope(tmp_path / "other.xml")


@pytest.mark.parametrize(
    "reference", ["/x.csv", "a/../../x.csv", "out/x.csv", "link.csv", "", ".", "x" * 300]
)
def test_a_csv_reference_may_not_leave_the_folder(tmp_path, reference):
    (folder := tmp_path / "export").mkdir()
    (folder / "out").symlink_to(tmp_path)
    (folder / "link.csv").symlink_to(tmp_path / "x.csv")
    with pytest.raises(FatalFinding, match="RDE_UNSAFE_CSV_REFERENCE"):
        read_envelope(write(folder, extra=csv_object(reference)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"FULL"', '"full"', "the type is 'full'"),
        (' id="id0"', "", "no id"),
        (" id=", ' resend="65536" id=', "resend is"),
        ("<rde:watermark>.*?</rde:watermark>", "", "no watermark"),
        ("01-01T", "01-01 ", "date not in RFC 3339 form"),
        ("2024-01-01T00", "9999-12-31T24", "date not in RFC 3339 form"),
    ],
)
def test_an_unreadable_envelope_is_refused(tmp_path, old, new, cause):
    with pytest.raises(FatalFinding, match=cause):
        read_envelope(edit(write(tmp_path), old, new))


def over_the_limit(deposit, **options):
    return "RDE_CONTENT_LIMIT_EXCEEDED" in {finding.code for finding in m.problems(deposit, **options)}


@pytest.mark.parametrize("exact", [False, True])
def test_the_limit_on_depth(tmp_path, exact):
    for depth, refused in (
        (xml_boundaries.MAX_DEPTH_ELEMENTS, False),
        (xml_boundaries.MAX_DEPTH_ELEMENTS + 1, True),
    ):
        deposit = write(tmp_path, extra="<a>" * (depth - 2) + "</a>" * (depth - 2))
        assert over_the_limit(deposit, exact_cuts=exact) == refused


@pytest.mark.parametrize("form", ["<a>{}</a>", "<a b='{}'/>", "<!--{}-->"])
def test_the_limit_on_an_objects_size(tmp_path, form):
    for size, refused in (
        (xml_boundaries.MAX_OBJECT_BYTES - 1000, False),
        (xml_boundaries.MAX_OBJECT_BYTES, True),
    ):
        assert over_the_limit(write(tmp_path, extra=form.format("x" * size))) == refused


def test_a_list_of_deletes_may_be_longer_than_an_object(tmp_path):
    deletes = [("domain", "name", f"{'d' * 200}{n}.test") for n in range(20_000)] + [
        ("nndn", "aName", "blocked.test")
    ]
    diff = write(tmp_path, [], type="DIFF", day=1, deletes=deletes, total=registry()[:-1])
    assert len(re.search("<rdeDomain:delete>.*", diff.read_text())[0]) > xml_boundaries.MAX_OBJECT_BYTES
    assert m.found(write(tmp_path), diff) == []


def test_the_limits_on_policies_csv_files_and_fields(tmp_path):
    assert over_the_limit(edit(write(tmp_path, model="csv"), "<rdeCsv:fUrl [^>]*>", "<rdeCsv:fUrl/>" * 200))
    assert over_the_limit(write(tmp_path, extra="".join(policy(f"rdeDomain:e{n}") for n in range(257))))
    assert over_the_limit(write(tmp_path, extra=csv_object("a.csv") * (MAX_CSV_FILES + 1)))
