"""Seeded deposits in the XML model that use every optional part, with values that are hard to write."""

from xml.sax.saxutils import escape, quoteattr

from lxml import etree

from tests.rebuild.deposits import deposit
from tests.rebuild.readback import name_of

PIECES = [
    '"',
    '""',
    ",",
    ";",
    "\t",
    "\n",
    "\r\n",
    "\r",
    " ",
    "&",
    "<",
    "]]>",
    "'",
    "\\",
    "é",
    "日本",
    "😀",
    "\ufeff",
]
PIECES += ["\u2028", "\x85", "NULL", "&amp;"]
DATE = "2020-02-03T04:05:06Z"
# The values that the schemas give to an attribute that is left out.
DEFAULTS = {("lang", "en"), ("ip", "v4"), ("mirroringNS", "true")}


def tag(name, *inner, **attributes):
    written = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items() if value is not None)
    return f"<{name}{written}>{''.join(inner)}</{name}>"


class AwkwardRegistry:
    """Writes the same objects for the same dice."""

    def __init__(self, dice):
        self.dice = dice

    def write(self, folder, size):
        makers = {"rdeRegistrar": self.registrar, "rdeIDN": self.table, "rdeContact": self.contact}
        makers |= {"rdeHost": self.host, "rdeDomain": self.domain, "rdeNNDN": self.nndn}
        contents = "\n".join(make(number) for make in makers.values() for number in range(size))
        return deposit(folder, 1, contents, counts=[(prefix, size) for prefix in makers])

    def maybe(self, value, otherwise=""):
        return value if self.dice.random() < 0.6 else otherwise

    def some(self, make, least, most):
        return "".join(map(make, range(self.dice.randint(least, most))))

    def text(self):
        pieces = [*self.dice.choices(PIECES, k=self.dice.randint(0, 4)), "x"]
        return escape("".join(self.dice.sample(pieces, len(pieces))), {"\r": "&#13;"})

    def optional(self, name):
        return self.maybe(tag(name, self.maybe(self.text())))

    def token(self):
        return self.dice.choice(['a"b', "a,b", "<é>", "a&b c", "'1'"])

    def status(self, name, value):
        return tag(name, self.maybe(self.text()), s=value, lang=self.dice.choice([None, None, "en", "fr"]))

    def statuses(self, p):
        values = ["clientDeleteProhibited", "serverUpdateProhibited", "pendingTransfer"]
        return self.some(lambda n: self.status(f"{p}:status", values[n]), 1, 3)

    def actor(self, p, role, date):
        return tag(f"{p}:{role}", "rar0", client=self.maybe(self.token(), None)) + tag(f"{p}:{date}", DATE)

    def custody(self, p, expiry=""):
        created, updated = self.actor(p, "crRr", "crDate"), self.actor(p, "upRr", "upDate")
        return tag(f"{p}:clID", "rar0") + self.maybe(created) + expiry + self.maybe(updated)

    def transfer(self, p, expiry=""):
        actors = self.actor(p, "reRr", "reDate") + self.actor(p, "acRr", "acDate")
        data = tag(f"{p}:trnData", tag(f"{p}:trStatus", "pending"), actors, expiry)
        return self.maybe(tag(f"{p}:trDate", DATE)) + self.maybe(data)

    def address(self, p):
        streets = self.some(lambda _: tag(f"{p}:street", self.maybe(self.text())), 0, 3)
        code = self.maybe(tag(f"{p}:pc", self.maybe(escape(self.token()))))
        city = tag(f"{p}:city", self.text())
        return tag(f"{p}:addr", streets, city, self.optional(f"{p}:sp"), code, tag(f"{p}:cc", "NL"))

    def phones(self, p):
        return "".join(
            self.maybe(
                tag(f"{p}:{name}", self.maybe("+31.123"), x=self.dice.choice([None, "", self.token()]))
            )
            for name in ("voice", "fax")
        )

    def addresses(self, name):
        choices = [tag(name, "192.0.2.1"), tag(name, "2001:db8::1", ip="v6"), tag(name, "192.0.2.2", ip="v4")]
        return "".join(self.dice.sample(choices, self.dice.randint(0, 3)))

    def registrar(self, n):
        p = "rdeRegistrar"
        whois = self.maybe(tag(f"{p}:name", "whois.test")) + self.maybe(
            tag(f"{p}:url", "https://w.test/?a,b")
        )
        return tag(
            f"{p}:registrar",
            tag(f"{p}:id", f"rar{n}") + tag(f"{p}:name", self.text()),
            self.maybe(tag(f"{p}:gurid", str(n + 1))) + self.maybe(tag(f"{p}:status", "readonly")),
            *(self.maybe(tag(f"{p}:postalInfo", self.address(p), type=form)) for form in ("int", "loc")),
            self.phones(p) + self.maybe(tag(f"{p}:email", "a@b.test")),
            self.maybe(tag(f"{p}:url", "https://r.test/?a&amp;b")) + (whois and tag(f"{p}:whoisInfo", whois)),
            self.maybe(tag(f"{p}:crDate", DATE)) + self.maybe(tag(f"{p}:upDate", DATE)),
        )

    def table(self, n):
        urls = tag("rdeIDN:url", "https://t.test/") + tag("rdeIDN:urlPolicy", f"https://t.test/a,{n}")
        return tag("rdeIDN:idnTableRef", urls, id=f"t,{n}")

    def contact(self, n):
        p, forms = "rdeContact", self.dice.sample(["int", "loc"], self.dice.randint(1, 2))
        postal = (
            tag("contact:name", self.text()) + self.optional("contact:org") + self.address("contact")
            for _ in forms
        )
        listed = [tag(f"contact:{name}", type=form) for name in ("name", "org", "addr") for form in forms]
        listed += [tag(f"contact:{name}") for name in ("voice", "fax", "email")]
        return tag(
            f"{p}:contact",
            tag(f"{p}:id", f'c,"{n}') + tag(f"{p}:roid", f"C{n}-EX") + self.statuses(p),
            *(tag(f"{p}:postalInfo", inner, type=form) for inner, form in zip(postal, forms, strict=True)),
            self.phones(p) + tag(f"{p}:email", '"a,b"@c.test') + self.custody(p) + self.transfer(p),
            self.maybe(tag(f"{p}:disclose", *map(self.maybe, listed), flag=self.dice.choice("01"))),
        )

    def host(self, n):
        p = "rdeHost"
        return tag(
            f"{p}:host",
            tag(f"{p}:name", f"ns{n}.other.test") + tag(f"{p}:roid", f"H{n}-EX") + self.statuses(p),
            self.addresses(f"{p}:addr") + self.custody(p) + self.maybe(tag(f"{p}:trDate", DATE)),
        )

    def idn(self, p):
        names = tag(f"{p}:uName", "é.example") + tag(f"{p}:idnTableId", "t,0")
        return self.maybe(names) + self.maybe(tag(f"{p}:originalName", "d0.example"))

    def dnssec(self):
        def parts(**values):
            return "".join(tag(f"secDNS:{key}", value) for key, value in values.items())

        def key(n):
            return tag("secDNS:keyData", parts(flags="257", protocol="3", alg=str(n + 8), pubKey="AQID"))

        def ds(n):
            values = parts(keyTag=str(n), alg="8", digestType="2", digest="AB" * 32)
            return tag("secDNS:dsData", values, self.maybe(key(0)))

        life = self.maybe(tag("secDNS:maxSigLife", "600"))
        return tag("rdeDomain:secDNS", life, self.some(self.dice.choice([ds, key]), 1, 3))

    def domain(self, n):
        def attribute(number):
            name = tag("domain:hostName", f"ns{number}.d{n}.example")
            return tag("domain:hostAttr", name, self.addresses("domain:hostAddr"))

        p, rgp, roles = "rdeDomain", ["addPeriod", "renewPeriod", "pendingDelete"], ["admin", None, "tech"]
        server = self.dice.choice([attribute, lambda number: tag("domain:hostObj", f"ns{number}.other.test")])
        return tag(
            f"{p}:domain",
            tag(f"{p}:name", f"d{n}.example") + tag(f"{p}:roid", f"D{n}-EX") + self.idn(p) + self.statuses(p),
            self.some(lambda number: self.status(f"{p}:rgpStatus", rgp[number]), 0, 3),
            self.maybe(tag(f"{p}:registrant", 'c,"0')),
            self.some(lambda number: tag(f"{p}:contact", 'c,"1', type=roles[number]), 0, 3),
            self.maybe(tag(f"{p}:ns", self.some(server, 1, 3))),
            self.custody(p, self.maybe(tag(f"{p}:exDate", "2090-01-01T00:00:00Z")))
            + self.maybe(self.dnssec()),
            self.transfer(p, self.maybe(tag(f"{p}:exDate", "2091-01-01T00:00:00Z"))),
        )

    def nndn(self, n):
        p = "rdeNNDN"
        state = tag(f"{p}:nameState", "mirrored", mirroringNS=self.dice.choice([None, "false", "true"]))
        name = tag(f"{p}:aName", f"n{n}.example")
        return tag(f"{p}:NNDN", name, self.idn(p), state, self.maybe(tag(f"{p}:crDate", DATE)))


def meaning(element):
    """Return an element with every character of its values, whatever its defaults and its children's order.

    Only the lines of a street have an order that means something. The schema settles the rest.
    """
    attributes = sorted(set(element.items()) - DEFAULTS)
    streets = [meaning(child) for child in element if name_of(child).endswith(":street")]
    text = "" if len(element) else element.text or ""
    return name_of(element), attributes, text, streets, sorted(map(meaning, element))


def meanings(xml):
    """Return the meaning of each member of a deposit's contents."""
    return sorted(map(meaning, etree.parse(xml).find("{*}contents")))
