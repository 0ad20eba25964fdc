"""Small registries written out by hand, and the records that a sample registry implies."""

from collections import Counter

from lxml import etree

from tests.rebuild.deposits import deposit, element
from tests.support.world import rdexfer

DIGEST = "AB" * 32
REGISTRAR = element("rdeRegistrar:registrar", id="one", name="One")


def domain(name, *servers, statuses=("ok",), rgp="", expiry="2030-01-01T00:00:00Z", dnssec=""):
    """A server is a host object's name, or a tuple of a host attribute's name and addresses."""
    ns = ""
    for server in servers:
        if isinstance(server, str):
            ns += f"<domain:hostObj>{server}</domain:hostObj>"
        else:
            inner = _addresses("domain:hostAddr", server[1:])
            ns += element("domain:hostAttr", inner, hostName=server[0])
    inner = "".join(f'<rdeDomain:status s="{status}"/>' for status in statuses)
    inner += rgp and f'<rdeDomain:rgpStatus s="{rgp}"/>'
    inner += ns and element("rdeDomain:ns", ns)
    inner += f"<rdeDomain:clID>one</rdeDomain:clID><rdeDomain:exDate>{expiry}</rdeDomain:exDate>"
    inner += dnssec and element("rdeDomain:secDNS", dnssec)
    return element("rdeDomain:domain", inner, name=name, roid="D#-EX")


def host(name, *addresses):
    inner = f'<rdeHost:status s="ok"/>{_addresses("rdeHost:addr", addresses)}<rdeHost:clID>one</rdeHost:clID>'
    return element("rdeHost:host", inner, name=name, roid="H#-EX")


def _addresses(tag, addresses):
    return "".join(f'<{tag} ip="{"v6" if ":" in each else "v4"}">{each}</{tag}>' for each in addresses)


def nndn(name, state, original="", attributes=""):
    inner = original and element("rdeNNDN:originalName", original)
    inner += f"<rdeNNDN:nameState {attributes}>{state}</rdeNNDN:nameState>"
    return element("rdeNNDN:NNDN", inner, aName=name)


def ds(tag=1, digest=DIGEST, inner=""):
    return element("secDNS:dsData", inner, keyTag=tag, alg=13, digestType=2, digest=digest)


def registry(folder, *objects, tld="example"):
    objects = [text.replace("#-EX", f"{number}-EX") for number, text in enumerate((REGISTRAR, *objects))]
    counts = Counter(text[1 : text.index(":")] for text in objects)
    return deposit(folder, 1, "".join(objects), counts=counts.items(), tld=tld)


def records_in(path, origin="example."):
    """The records below the apex, each as its owner, type and data between spaces."""
    rows = (line.split("\t") for line in path.read_text().splitlines())
    return {f"{owner} {type} {data}" for owner, _, _, type, data in rows if owner != origin}


def written(xml, *arguments, **expected):
    out = xml.parent / f"{len(list(xml.parent.iterdir()))}.zone"
    rdexfer("zone", xml, "--out", out, *arguments, **expected)
    return records_in(out)


def implied_by(sample):
    """The records of a sample in the XML model under the default policy, from its own list of objects."""
    parser = etree.XMLParser(recover=True)  # the objects do not declare their prefixes
    objects = [etree.fromstring(text, parser) for text in sample.objects().values()]

    def texts(node, tag):
        return [each.text for each in node.iter() if each.tag == tag]

    addresses = {each[0].text: texts(each, "rdeHost:addr") for each in objects if each.tag == "rdeHost:host"}
    servers, records = {}, set()
    for each in (each for each in objects if each.tag == "rdeDomain:domain"):
        name = each[0].text
        if {child.get("s") for child in each} & {"clientHold", "serverHold", "inactive", "pendingDelete"}:
            continue
        servers[name] = texts(each, "domain:hostObj") + texts(each, "domain:hostName")
        for data in (child for child in each.iter() if child.tag == "secDNS:dsData"):
            records.add(f"{name}. ds {' '.join(part.text.lower() for part in data)}")
    for each in objects:
        if texts(each, "rdeNNDN:nameState") == ["mirrored"]:
            servers[each[0].text] = servers.get(texts(each, "rdeNNDN:originalName")[0], [])
    for name, hosts in servers.items():
        records |= {f"{name}. ns {each}." for each in hosts}
        for each in (each for each in hosts if each.endswith(f".{name}")):
            records |= {f"{each}. {'aaaa' if ':' in ip else 'a'} {ip}" for ip in addresses[each]}
    return records
