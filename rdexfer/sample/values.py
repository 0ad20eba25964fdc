"""Derives each object's values from the seed, its slot and its version. Nothing is stored.

One hash gives the random bytes. Names are strings of syllables; mail and name servers are
under example domains, and IP addresses in the ranges kept for documentation.
"""

from collections.abc import Callable
from datetime import date, timedelta
from functools import cache
from hashlib import blake2b

from rdexfer.sample.history import ChangeLog, Version
from rdexfer.sample.records import (
    Address,
    Contact,
    Custody,
    Domain,
    DsRecord,
    Host,
    IdnTable,
    Nndn,
    Record,
    Registrar,
    Transfer,
)

IDN_TABLES = [
    IdnTable(tag, f"https://idn.example.net/tables/{tag}.txt", "https://idn.example.net/policy.html")
    for tag in ("de", "es")
]
_SYLLABLES = [consonant + vowel for consonant in "bdfghklmnprstvwz" for vowel in "aeio"]
_WORDS = [first + second for first in _SYLLABLES for second in _SYLLABLES]
_TITLES = [word.title() for word in _WORDS[::13]]  # more than the 256 that one byte picks from
_COUNTRIES = [("US", 1), ("DE", 49), ("GB", 44), ("US", 1), ("FR", 33), ("BR", 55), ("JP", 81), ("CA", 1)]
_STREETS = ["Road", "Street", "Lane", "Avenue"]
_COMPANIES = ["Ltd", "& Sons", "Trading, Inc.", '"Online"']  # these need escaping or quoting
_EXAMPLES = ["example.com", "example.net", "example.org", "example.com"]
_LOCKED = ("clientDeleteProhibited", "clientTransferProhibited", "clientUpdateProhibited")
_DOMAIN_STATUSES = [("ok",)] * 10 + [("clientTransferProhibited",)] * 4 + [_LOCKED, ("clientHold",)]
_CONTACT_TYPES = [(), (), (), (), ("admin", "tech"), ("tech",), ("admin",), ("admin", "billing", "tech")]
_SEXAGESIMAL = [f"{byte % 60:02}" for byte in range(256)]
_HOURS = [f"T{byte % 24:02}:" for byte in range(256)]
_DOMAINS_PER_IDN = 40


def _label(slot: int, salt: int) -> str:
    """Return a word that no other slot has, since an odd multiplier permutes the low 24 bits."""
    mixed = (slot * 0x9E3779 + salt) & 0xFFFFFF
    return f"{_WORDS[mixed & 0xFFF]}{_WORDS[mixed >> 12]}{slot >> 24 or ''}"


def _generation(born: int) -> str:
    return f"x{born}" if born else ""


def _roid(letter: str, slot: int, lasting: bytes) -> str:
    return f"{letter}{slot:X}{lasting[27:32].hex().upper()}-EXAMPLE"


def _a_label(u_label: str) -> str:
    return "xn--" + u_label.encode("punycode").decode()


def _address(dice: bytes) -> tuple[Address, str]:
    """Return a postal address and a telephone number in the same country."""
    cc, calling_code = _COUNTRIES[dice[20] & 7]
    street = f"{dice[21] + 1} {_TITLES[dice[22]]} {_STREETS[dice[23] & 3]}"
    sp = _SYLLABLES[dice[24] & 15].upper() if calling_code == 1 else ""
    address = Address(street, _TITLES[dice[24]], sp, str(10000 + dice[24] * 300 + dice[25] % 8), cc)
    return address, f"+{calling_code}.{200 + dice[24]}55501{_SEXAGESIMAL[dice[26]]}"


class Values:
    """Makes the record of any version of an object, the same each time for the same seed."""

    def __init__(self, tld: str, seed: int, start: date, history: ChangeLog) -> None:
        self._tld = tld
        self._seed = seed
        self._history = history
        self._contacts, self._hosts = history.slots["contact"], history.slots["host"]
        self._salt = int.from_bytes(self._dice("salt", 0, 0)[:3])
        self._date = cache(lambda day: (start + timedelta(days=day)).isoformat())
        # A few registrars sponsor most objects.
        linked = history.slots["registrar"].linked
        self._sponsors = [self._registrar_id(byte**3 * linked >> 24) for byte in range(256)]

    def record(self, kind: str, version: Version) -> Record:
        return _MAKERS[kind](self, version)

    def _dice(self, kind: str, slot: int, day: int) -> bytes:
        return blake2b(f"{self._seed} {kind} {slot} {day}".encode()).digest()

    def _rolls(self, kind: str, version: Version) -> tuple[bytes, bytes]:
        """Return random bytes for the values that never change, and for those that an update changes."""
        lasting = self._dice(kind, version.slot, version.born)
        if version.changed == version.born:
            return lasting, lasting
        return lasting, self._dice(kind, version.slot, version.changed)

    def _moment(self, day: int, dice: bytes) -> str:
        """Return a time in the 24 hours before the watermark of `day`."""
        return f"{self._date(day - 1)}{_HOURS[dice[0]]}{_SEXAGESIMAL[dice[1]]}:{_SEXAGESIMAL[dice[2]]}Z"

    def _created(self, version: Version, lasting: bytes) -> str:
        return self._moment(version.born or -260 - lasting[3] * 16 - lasting[4] % 16, lasting)

    def _updated(self, version: Version, now: bytes) -> str:
        if version.changed > version.born:
            return self._moment(version.changed, now)
        return self._moment(-now[5], now) if not version.born and now[6] < 40 else ""

    def _custody(self, version: Version, lasting: bytes, now: bytes) -> tuple[Custody, Transfer | None]:
        creator = sponsor = self._sponsors[lasting[7]]
        updated, transfer = self._updated(version, now), None
        if updated and now[8] < 48 and self._sponsors[now[9]] != creator:
            sponsor = self._sponsors[now[9]]
            transfer = Transfer("clientApproved", sponsor, updated, creator, updated)
        created = self._created(version, lasting)
        return Custody(sponsor, creator, created, updated and sponsor, updated), transfer

    def _registrar_id(self, slot: int) -> str:
        return f"rar{slot + 1}"

    def _contact_id(self, slot: int, born: int) -> str:
        return f"c{(slot * 0x9E3779B1 + self._salt) & 0xFFFFFFFF:08x}{_generation(born)}"

    def _domain_names(self, slot: int) -> tuple[str, str]:
        """Return a domain's A-label form and, for an IDN, its U-label form."""
        label = _label(slot, self._salt)
        if slot % _DOMAINS_PER_IDN == 4:
            return f"{_a_label(label + 'ü')}.{self._tld}", f"{label}ü.{self._tld}"
        return f"{label}.{self._tld}", ""

    def _host_name(self, slot: int, born: int) -> str:
        pair = slot // 2
        if self._history.is_permanent(pair):
            parent = self._domain_names(pair)[0]
        else:
            parent = f"{_SYLLABLES[pair & 63]}{pair >> 6 or ''}.{_EXAMPLES[pair & 3]}"
        return f"ns{slot % 2 + 1}{_generation(born)}.{parent}"

    def _name_servers(self, slot: int) -> tuple[str, ...]:
        first = slot % self._history.host_pairs * 2
        hosts = range(first, min(first + 2, self._hosts.linked))
        return tuple([self._host_name(host, self._hosts.born[host]) for host in hosts])

    def _domain(self, version: Version) -> Domain:
        slot = version.slot
        lasting, now = self._rolls("domain", version)
        name, u_name = self._domain_names(slot)
        custody, transfer = self._custody(version, lasting, now)
        registrant = ""
        if self._contacts.linked:
            holder = slot % self._contacts.linked
            registrant = self._contact_id(holder, self._contacts.born[holder])
        redeemable = now[10] < 3
        return Domain(
            name,
            _roid("D", slot, lasting),
            u_name,
            u_name and IDN_TABLES[0].id,
            ("pendingDelete",) if redeemable else _DOMAIN_STATUSES[now[11] & 15],
            "redemptionPeriod" if redeemable else "",
            registrant,
            _CONTACT_TYPES[now[12] & 7] if registrant else (),
            self._name_servers(slot) if self._hosts.linked else (),
            () if self._hosts.linked else (f"ns1.{_EXAMPLES[now[13] & 3]}", f"ns2.{_EXAMPLES[now[13] & 3]}"),
            custody,
            f"{int(self._date(version.changed)[:4]) + 2 + now[14] % 3}{_anniversary(custody.cr_date)}",
            DsRecord(str(now[16] << 8 | now[17]), "13", "2", now[32:].hex().upper())
            if now[15] < 12
            else None,
            transfer,
        )

    def _host(self, version: Version) -> Host:
        slot = version.slot
        linked = slot < self._hosts.linked
        # A linked host is only ever renamed, and that keeps its ROID and its creation date.
        life = version._replace(born=0) if linked else version
        lasting, now = self._rolls("host", life)
        addresses = (f"192.0.2.{now[10] % 254 + 1}", "v4"), (f"2001:db8:{slot % 0xFFFF + 1:x}::53", "v6")
        return Host(
            self._host_name(slot, version.born),
            _roid("H", slot, lasting),
            ("ok", "linked") if linked else ("ok",),
            addresses[: 1 + now[11] % 2] if self._history.is_permanent(slot // 2) else (),
            self._custody(life, lasting, now)[0],
        )

    def _contact(self, version: Version) -> Contact:
        lasting, now = self._rolls("contact", version)
        given, family = _TITLES[lasting[10]], _TITLES[lasting[11]]
        address, voice = _address(now)
        return Contact(
            self._contact_id(version.slot, version.born),
            _roid("C", version.slot, lasting),
            ("linked",) if version.slot < self._contacts.linked else ("ok",),
            f"{given} {family}",
            f"{family} {_COMPANIES[now[13] & 3]}" if now[12] < 64 else "",
            address,
            f"{given}é {family}ß" if lasting[14] < 10 else "",
            voice,
            f"{given}.{family}{now[17]}@{_EXAMPLES[now[15] & 3]}".lower(),
            *self._custody(version, lasting, now),
            now[16] < 24,
        )

    def _registrar(self, version: Version) -> Registrar:
        lasting, now = self._rolls("registrar", version)
        identifier = self._registrar_id(version.slot)
        return Registrar(
            identifier,
            f"{_TITLES[lasting[10]]} Names {_COMPANIES[lasting[11] & 3]}",
            str(9000 + version.slot),
            *_address(now),
            f"support@{identifier}.example.com",
            f"https://{identifier}.example.com/",
            self._created(version, lasting),
            self._updated(version, now),
        )

    def _nndn(self, version: Version) -> Nndn:
        lasting, now = self._rolls("NNDN", version)
        created = self._created(version, lasting)
        if version.slot == 0 and self._history.is_permanent(4):
            variant = _label(4, self._salt) + "ú"
            a_name, u_name = f"{_a_label(variant)}.{self._tld}", f"{variant}.{self._tld}"
            state = "withheld" if now[10] & 1 else "mirrored"
            return Nndn(a_name, u_name, IDN_TABLES[1].id, self._domain_names(4)[0], state, created)
        return Nndn(
            f"reserved-{_label(version.slot, self._salt)}.{self._tld}", "", "", "", "blocked", created
        )


def _anniversary(moment: str) -> str:
    """Return a timestamp without its year, moved from 29 February to the 28th."""
    return moment[4:].replace("-02-29", "-02-28")


_MAKERS: dict[str, Callable[[Values, Version], Record]] = {
    "domain": Values._domain,
    "host": Values._host,
    "contact": Values._contact,
    "registrar": Values._registrar,
    "NNDN": Values._nndn,
}
