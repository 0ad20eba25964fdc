"""A small deposit with every element of the large object types, and the ways in which senders write one."""

import re

from lxml import etree

NAMESPACES = {
    prefix: f"urn:ietf:params:xml:ns:{prefix}-{'1.1' if prefix == 'secDNS' else '1.0'}"
    for prefix in ("rde", "rdeDomain", "rdeHost", "rdeContact", "rdeNNDN", "domain", "contact", "secDNS")
}
DATE = "2020-02-29T22:05:59Z"


def _history(p):
    return f'<{p}:clID>rar1</{p}:clID><{p}:crRr client="jdoe">rar1</{p}:crRr><{p}:crDate>{DATE}</{p}:crDate>'


def _transfer(p):
    return (
        f"<{p}:trDate>2021-12-31T00:00:00.5Z</{p}:trDate><{p}:trnData><{p}:trStatus>pending</{p}:trStatus>"
        f'<{p}:reRr client="abc">rar2</{p}:reRr><{p}:reDate>{DATE}</{p}:reDate><{p}:acRr>rar1</{p}:acRr>'
        f"<{p}:acDate>{DATE}</{p}:acDate></{p}:trnData>"
    )


_KEY = (
    "<secDNS:keyData><secDNS:flags>257</secDNS:flags><secDNS:protocol>3</secDNS:protocol>"
    "<secDNS:alg>13</secDNS:alg><secDNS:pubKey>AQPJ////4Q==</secDNS:pubKey></secDNS:keyData>"
)
_DS = (
    "<secDNS:dsData><secDNS:keyTag>65535</secDNS:keyTag><secDNS:alg>255</secDNS:alg>"
    "<secDNS:digestType>2</secDNS:digestType><secDNS:digest>49fD</secDNS:digest>{}</secDNS:dsData>"
)
OBJECTS = [
    "<rdeDomain:domain><rdeDomain:name>xn--caf-dma.example</rdeDomain:name>"
    "<rdeDomain:roid>D_1-EX</rdeDomain:roid>"
    "<rdeDomain:uName>café.example</rdeDomain:uName><rdeDomain:idnTableId>fr</rdeDomain:idnTableId>"
    "<rdeDomain:originalName>cafe.example</rdeDomain:originalName>"
    '<rdeDomain:status s="clientHold" lang="en-GB">'
    'Unpaid  &amp; late</rdeDomain:status><rdeDomain:status s="pendingDelete"/>'
    '<rdeDomain:rgpStatus s="redemptionPeriod"/><rdeDomain:registrant>con 1</rdeDomain:registrant>'
    '<rdeDomain:contact type="tech">con2</rdeDomain:contact>'
    '<rdeDomain:contact type="admin">con3</rdeDomain:contact>'
    "<rdeDomain:ns><domain:hostObj>ns1.example.net</domain:hostObj>"
    "<domain:hostObj>ns2.example.net</domain:hostObj>"
    f"</rdeDomain:ns>{_history('rdeDomain')}<rdeDomain:exDate>2031-04-30T00:00:00Z</rdeDomain:exDate>"
    f"<rdeDomain:secDNS><secDNS:maxSigLife>604800</secDNS:maxSigLife>{_DS.format('')}{_DS.format(_KEY)}"
    f"</rdeDomain:secDNS>{_transfer('rdeDomain')}</rdeDomain:domain>",
    "<rdeDomain:domain><rdeDomain:name>b.example</rdeDomain:name><rdeDomain:roid>D2-EX</rdeDomain:roid>"
    '<rdeDomain:status s="ok"/><rdeDomain:registrant>sixteen-letters1</rdeDomain:registrant>'
    '<rdeDomain:contact type="admin">con3</rdeDomain:contact><rdeDomain:ns><domain:hostAttr>'
    "<domain:hostName>ns1.b.example</domain:hostName><domain:hostAddr>192.0.2.1</domain:hostAddr>"
    '<domain:hostAddr ip="v6">2001:db8::1</domain:hostAddr></domain:hostAttr><domain:hostAttr>'
    "<domain:hostName>ns.example.net</domain:hostName></domain:hostAttr></rdeDomain:ns>"
    f"<rdeDomain:clID>rar1</rdeDomain:clID><rdeDomain:secDNS>{_KEY}</rdeDomain:secDNS></rdeDomain:domain>",
    "<rdeHost:host><rdeHost:name>ns1.example.net</rdeHost:name><rdeHost:roid>H1-EX</rdeHost:roid>"
    '<rdeHost:status s="linked"/><rdeHost:addr ip="v4">192.0.2.2</rdeHost:addr>'
    f"<rdeHost:addr>192.0.2.3</rdeHost:addr>{_history('rdeHost')}</rdeHost:host>",
    "<rdeContact:contact><rdeContact:id>con2</rdeContact:id><rdeContact:roid>C2-EX</rdeContact:roid>"
    '<rdeContact:status s="ok"/><rdeContact:postalInfo type="loc">'
    "<contact:name>Zoë 例 &lt;a&gt; b</contact:name>"
    "<contact:org/><contact:addr><contact:street> 1  Example Road </contact:street>"
    "<contact:street></contact:street>"
    "<contact:street>Floor &#50;&#xE9; &gt; 1</contact:street><contact:city>Exampleton</contact:city>"
    "<contact:sp>EX</contact:sp><contact:pc>EX1 2AB</contact:pc><contact:cc>GB</contact:cc></contact:addr>"
    '</rdeContact:postalInfo><rdeContact:voice x="12">+44.1632960000</rdeContact:voice><rdeContact:fax/>'
    f"<rdeContact:email>a@example.org</rdeContact:email>{_history('rdeContact')}{_transfer('rdeContact')}"
    '<rdeContact:disclose flag="0"><contact:name type="int"/><contact:name type="loc"/><contact:voice/>'
    "</rdeContact:disclose></rdeContact:contact>",
    '<rdeNNDN:NNDN><rdeNNDN:aName>c.example</rdeNNDN:aName><rdeNNDN:nameState mirroringNS="false">mirrored'
    f"</rdeNNDN:nameState><rdeNNDN:crDate>{DATE}</rdeNNDN:crDate></rdeNNDN:NNDN>",
]


def declarations(prefixes=NAMESPACES, space=" "):
    return "".join(f'{space}xmlns:{prefix}="{NAMESPACES[prefix]}"' for prefix in prefixes)


def deposit(objects, declared=NAMESPACES):
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<rde:deposit type="FULL" id="1"{declarations(declared)}>\n'
        "<rde:watermark>2024-01-07T00:00:00Z</rde:watermark><rde:rdeMenu><rde:version>1.0</rde:version>"
        f"<rde:objURI>{NAMESPACES['rdeDomain']}</rde:objURI></rde:rdeMenu>\n<rde:contents>\n"
        + "\n".join(objects)
        + "\n</rde:contents></rde:deposit>\n"
    )


def _indented(objects):
    root = etree.fromstring(deposit(objects).encode())
    etree.indent(root)
    return etree.tostring(root, encoding="unicode")


def _with_default_namespaces(text):
    """Give an element `xmlns` wherever its namespace is not its parent's."""
    open_prefixes = [None]

    def rewrite(found):
        slash, prefix, name, rest = found.groups()
        if slash:
            open_prefixes.pop()
            return f"</{name}>"
        declared = "" if prefix == open_prefixes[-1] else f' xmlns="{NAMESPACES[prefix]}"'
        if not rest.endswith("/"):
            open_prefixes.append(prefix)
        return f"<{name}{declared}{rest}>"

    return re.sub(r"<(/?)(\w+):(\w+)([^>]*)>", rewrite, text)


def _declared_on_each(text):
    used = dict.fromkeys(re.findall(r"<(\w+):", text))
    return text.replace(">", declarations(used, "\n  ") + ">", 1)


STYLES = {
    "plain": deposit,
    "one line": lambda objects: deposit(objects).replace("\n", ""),
    "indented": _indented,
    "CRLF": lambda objects: _indented(objects).replace("\n", "\r\n"),
    "other prefixes": lambda objects: re.sub(
        r"(</?|xmlns:)(\w+)(?=[:=])", lambda found: f"{found[1]}n.{found[2][::-1]}", deposit(objects)
    ),
    "default namespaces": lambda objects: deposit(map(_with_default_namespaces, objects), ["rde"]),
    "declared on each object": lambda objects: deposit(map(_declared_on_each, objects), ["rde"]),
    "single quotes, other order": lambda objects: (
        re.sub(r'( s="\w+")( lang="[\w-]+")', r"\2\1", deposit(objects))
        .replace('"', "'")
        .replace("/>", " />")
    ),
    "ASCII with references": lambda objects: deposit(objects).encode("ascii", "xmlcharrefreplace").decode(),
}
