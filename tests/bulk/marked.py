"""One small registry in both models. Whatever a thin file must leave out has MARK in it, or the year 1999."""

from pathlib import Path

URN = "urn:ietf:params:xml:ns:"
PREFIXES = (
    "rde rdeHeader rdeCsv rdePolicy rdeDomain rdeHost rdeContact rdeRegistrar rdeIDN rdeNNDN domain contact"
)
PREFIXES += " csvDomain csvHost csvContact csvRegistrar csvIDN csvNNDN"
OLD = "1999-01-01T00:00:00Z"
CREATED, EXPIRES, UPDATED = "2020-01-01T00:00:00Z", "2030-01-01T00:00:00Z", "2021-01-01T00:00:00Z"

PROFILE = f"""<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:example:MARK"
  xmlns:rde="{URN}rde-1.0" xmlns:rdeDomain="{URN}rdeDomain-1.0"
  elementFormDefault="qualified">
<import namespace="{URN}rde-1.0"/><import namespace="{URN}rdeDomain-1.0"/>
<element name="domain" substitutionGroup="rdeDomain:abstractDomain"><complexType><complexContent>
  <extension base="rdeDomain:abstractContentType">
    <sequence><element name="name" type="string"/><element name="more"/></sequence>
    <attribute name="holder" type="string"/>
  </extension></complexContent></complexType></element>
<element name="note" substitutionGroup="rde:content"><complexType><complexContent>
  <extension base="rde:contentType"><sequence><element name="id" type="string"/></sequence></extension>
</complexContent></complexType></element>
</schema>"""


def _deposit(folder, counts, contents):
    folder.mkdir(parents=True, exist_ok=True)
    namespaces = " ".join(f'xmlns:{prefix}="{URN}{prefix}-1.0"' for prefix in PREFIXES.split())
    uris = {name if ":" in name else f"{URN}{name}-1.0": count for name, count in counts.items()}
    xml = Path(folder, "export.xml")
    xml.write_text(f"""<?xml version="1.0"?><!-- MARK --><?MARK it?>
<rde:deposit type="FULL" id="MARK1" resend="3" {namespaces}
  xmlns:secDNS="{URN}secDNS-1.1" xmlns:x="urn:example:MARK">
<rde:watermark>2024-01-09T00:00:00Z</rde:watermark>
<rde:rdeMenu><rde:version>1.0</rde:version>
{"".join(f"<rde:objURI>{u}</rde:objURI>" for u in uris)}</rde:rdeMenu>
<rde:contents><rdeHeader:header><rdeHeader:tld>example</rdeHeader:tld>
{"".join(f'<rdeHeader:count uri="{uri}">{count}</rdeHeader:count>' for uri, count in uris.items())}
<rdeHeader:contentTag>MARK</rdeHeader:contentTag></rdeHeader:header>
{contents}
</rde:contents></rde:deposit>""")
    return xml


def in_xml(folder):
    counts = {"rdeDomain": 2, "rdeHost": 1, "rdeContact": 1, "rdeRegistrar": 2, "rdeIDN": 1, "rdeNNDN": 1}
    return _deposit(
        folder,
        counts | {"urn:example:MARK": 1},
        f"""
<domain xmlns="{URN}rdeDomain-1.0">
  <name>a.<!-- MARK -->example</name><roid>D1-EX</roid><uName>MARK.example</uName>
  <idnTableId>MARK</idnTableId><originalName>MARK.example</originalName>
  <status s="clientHold" lang="MARK">MARK</status><status s="serverHold"><![CDATA[MARK]]></status>
  <rgpStatus s="addPeriod">MARK</rgpStatus>
  <registrant>MARK1</registrant><contact type="admin">MARK1</contact>
  <ns><domain:hostObj>ns.example.net</domain:hostObj></ns><clID>one<?MARK?></clID>
  <crRr client="MARK">one</crRr><crDate>{CREATED}</crDate><exDate>{EXPIRES}</exDate>
  <upRr client="MARK">one</upRr><upDate>{UPDATED}</upDate>
  <secDNS><secDNS:keyData><secDNS:flags>1999</secDNS:flags><secDNS:protocol>3</secDNS:protocol>
    <secDNS:alg>8</secDNS:alg><secDNS:pubKey>MARK</secDNS:pubKey></secDNS:keyData></secDNS>
  <trDate>{OLD}</trDate>
  <trnData><trStatus>pending</trStatus><reRr client="MARK">two</reRr><reDate>{OLD}</reDate>
    <acRr client="MARK">one</acRr><acDate>{OLD}</acDate><exDate>{OLD}</exDate></trnData>
</domain>
<x:domain xmlns="{URN}rdeDomain-1.0" holder="MARK">
  <name>b.example</name><roid>D2-EX</roid><status s="ok"/>
  <ns><domain:hostAttr><domain:hostName>ns.b.example</domain:hostName>
    <domain:hostAddr ip="v6">2001:db8::1999</domain:hostAddr></domain:hostAttr></ns>
  <clID>two</clID><x:name>MARK</x:name><x:more><crDate>MARK</crDate><status s="MARK"/></x:more>
</x:domain>
<x:note><x:id>MARK</x:id></x:note>
<host xmlns="{URN}rdeHost-1.0"><name>ns.example.net</name><roid>MARK-EX</roid><status s="ok">MARK</status>
  <addr ip="v6">2001:db8::1999</addr><clID>one</clID></host>
<contact xmlns="{URN}rdeContact-1.0"><id>MARK1</id><roid>MARK2-EX</roid><status s="ok"/>
  <postalInfo type="int"><contact:name>MARK</contact:name>
    <contact:addr><contact:city>MARK</contact:city><contact:cc>NL</contact:cc></contact:addr></postalInfo>
  <email>MARK@example.net</email><clID>one</clID></contact>
<registrar xmlns="{URN}rdeRegistrar-1.0"><id>one</id><name>One &amp; &lt;Co&gt;</name><gurid>11</gurid>
  <status>ok</status>
  <postalInfo type="int"><addr><street>MARK</street><city>MARK</city>
  <sp>MARK</sp><pc>MARK</pc><cc>NL</cc></addr>
  </postalInfo><voice x="MARK">+1.1999</voice><fax x="MARK">+1.1999</fax><email>MARK@example.net</email>
  <url>https://one.example/?a&amp;b</url><whoisInfo><url>https://whois.one.example</url></whoisInfo>
  <crDate>{OLD}</crDate><upDate>{OLD}</upDate></registrar>
<registrar xmlns="{URN}rdeRegistrar-1.0"><id>two</id><name>Two</name><gurid>22</gurid></registrar>
<idnTableRef xmlns="{URN}rdeIDN-1.0" id="MARK"><url>urn:MARK</url>
  <urlPolicy>urn:MARK</urlPolicy></idnTableRef>
<NNDN xmlns="{URN}rdeNNDN-1.0"><aName>MARK.example</aName><nameState>blocked</nameState></NNDN>
<rdePolicy:policy scope="//rde:deposit/rde:contents/rdeHost:host" element="rdeHost:addr"/>""",
    )


def in_csv(folder, second_has_id=True, statuses=("ok",)):
    """The domains name their sponsors by GURID, and a host by its ROID."""
    folder.mkdir(parents=True, exist_ok=True)

    def table(name, fields, *rows, prefix=""):
        (folder / f"{prefix}{name}.csv").write_text("".join(f"{row}\n" for row in rows))
        tags = "".join(f"<{field.replace('^', ' ')}/>" for field in fields.split())
        files = f"<rdeCsv:files><rdeCsv:file>{prefix}{name}.csv</rdeCsv:file></rdeCsv:files>"
        return f'<rdeCsv:csv name="{name}"><rdeCsv:fields>{tags}</rdeCsv:fields>{files}</rdeCsv:csv>'

    of_domain, of_contact = 'csvDomain:fName^parent="true"', 'csvContact:fId^parent="true"'
    tables = {
        "csvDomain": [
            table(
                "domain",
                "csvDomain:fName rdeCsv:fRoid rdeCsv:fUName rdeCsv:fIdnTableId csvDomain:fOriginalName"
                " rdeCsv:fRegistrant csvRegistrar:fGurid rdeCsv:fCrRr rdeCsv:fCrID rdeCsv:fCrDate"
                " rdeCsv:fExDate"
                ' rdeCsv:fUpRr rdeCsv:fUpID rdeCsv:fUpDate rdeCsv:fTrDate rdeCsv:fCustom^name="fName"',
                f"a.example,D1-EX,MARK.example,MARK,MARK.example,MARK1,011,one,MARK,{CREATED},{EXPIRES},"
                f"one,MARK,{UPDATED},{OLD},MARK",
                "b.example,D2-EX,,,,,22,,,,,,,,,MARK",
            ),
            table(
                "domainStatuses",
                f"{of_domain} csvDomain:fStatus rdeCsv:fStatusDescription rdeCsv:fLang csvDomain:fRgpStatus",
                "a.example,serverHold,MARK,MARK,addPeriod",
                *(f"b.example,{status},MARK,MARK," for status in statuses),
                "a.example,clientHold,MARK,MARK,addPeriod",
                "a.example,clientHold,MARK,MARK,renewPeriod",
            ),
            table(
                "domainContacts",
                f"{of_domain} csvContact:fId csvDomain:fContactType",
                "a.example,MARK1,admin",
            ),
            table("domainNameServers", f"{of_domain} rdeCsv:fRoid", "a.example,MARK-EX"),
            table(
                "domainNameServersAddresses",
                f"{of_domain} csvHost:fName csvHost:fAddr csvHost:fAddrVersion",
                "b.example,ns.b.example,2001:db8::1999,v6",
                "b.example,ns.b.example,2001:db8:1::1999,v6",
            ),
            table(
                "dnssec",
                f"{of_domain} csvDomain:fFlags csvDomain:fProtocol csvDomain:fKeyAlg csvDomain:fPubKey",
                "a.example,1999,3,8,MARK",
            ),
            table(
                "domainTransfer",
                f"{of_domain} rdeCsv:fTrStatus rdeCsv:fReRr rdeCsv:fReID rdeCsv:fReDate rdeCsv:fAcRr"
                " rdeCsv:fAcID rdeCsv:fAcDate rdeCsv:fExDate",
                f"a.example,pending,one,MARK,{OLD},one,MARK,{OLD},{OLD}",
            ),
            table("domainNotes", f"{of_domain} rdeCsv:fCustom", "a.example,MARK-a", "b.example,MARK-b"),
        ],
        "csvHost": [
            table("host", "csvHost:fName rdeCsv:fRoid", "ns.example.net,MARK-EX"),
            table("hostStatuses", 'rdeCsv:fRoid^parent="true" csvHost:fStatus', "MARK-EX,ok"),
        ],
        "csvContact": [
            table(
                "contact",
                "csvContact:fId rdeCsv:fRoid csvContact:fEmail rdeCsv:fClID",
                "MARK1,MARK2-EX,MARK@x,one",
            ),
            table("contactStatuses", f"{of_contact} csvContact:fStatus", "MARK1,ok"),
            table(
                "contactPostal",
                f'{of_contact} csvContact:fPostalType csvContact:fName csvContact:fStreet^index="0"'
                " csvContact:fCity csvContact:fCc",
                "MARK1,int,MARK,MARK,MARK,NL",
            ),
        ],
        "csvRegistrar": [
            table(
                "registrar",
                "csvRegistrar:fId csvRegistrar:fName csvRegistrar:fGurid csvRegistrar:fStatus"
                ' csvContact:fStreet^index="0" csvContact:fCity csvContact:fVoice csvContact:fVoiceExt'
                " csvContact:fEmail rdeCsv:fUrl csvRegistrar:fWhoisUrl rdeCsv:fCrDate",
                "one,One & <Co>,11,ok,MARK,MARK,+1.1999,MARK,MARK@x,https://one.example/?a&b,"
                f"https://whois.one.example,{OLD}",
                *(["two,Two,22,ok,MARK,MARK,,,MARK@x,,,"] if second_has_id else []),
            )
        ],
        "csvIDN": [
            table(
                "idnLanguage",
                'rdeCsv:fIdnTableId^isRequired="true" rdeCsv:fUrl^isRequired="true"',
                "MARK,urn:MARK",
            )
        ],
        "csvNNDN": [table("NNDN", "csvNNDN:fAName csvNNDN:fNameState", "MARK.example,blocked")],
    }
    if not second_has_id:
        second = table("registrar", "csvRegistrar:fGurid csvRegistrar:fName", "22,Two", prefix="second_")
        tables["csvRegistrar"].append(second)
    counts = dict.fromkeys(tables, 1) | {"csvDomain": 2, "csvRegistrar": 2}
    return _deposit(
        folder, counts, "".join(f"<{p}:contents>{''.join(t)}</{p}:contents>" for p, t in tables.items())
    )
