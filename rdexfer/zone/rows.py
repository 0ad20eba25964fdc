"""Turns batches of domains, hosts and NNDNs into the rows of `tables`. It runs in worker processes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from rdexfer.model.envelope import parse_date_time
from rdexfer.model.objects import DOMAIN, HOST, NNDN, ObjectType, Property
from rdexfer.reader.batches import ChildRows, ObjectBatch
from rdexfer.reader.records import Selection
from rdexfer.text import printable
from rdexfer.zone.records import absolute_name, address_data, address_type, dnskey_wire, ds_data, ds_of_key

HOLDS = frozenset({"clientHold", "serverHold", "inactive"})  # RFC 5731 section 2.3
MAX_SHOWN_CHARACTERS = 300

_DS = ("keyTag", "dsAlg", "digestType", "digest")
_KEY = ("flags", "protocol", "keyAlg", "pubKey")


@dataclass(frozen=True)
class ZonePolicy:
    """The choices in which registries differ when they make a zone."""

    publish_pending_delete: bool = False
    publish_expired: bool = True
    wide_glue: bool = False  # for any name server below the TLD, not only below the domain that it serves
    digests: tuple[str, ...] = ("sha256",)  # of the DS records that are computed from keys


def selection_for(policy: ZonePolicy) -> Selection:
    """Return the properties that the zone is made from."""
    expiry = () if policy.publish_expired else ("exDate", "rgpStatus")
    name_servers = ("hostObj", "hostRoid", "hostName", "addr")
    return {
        DOMAIN.name: _properties(DOMAIN, "name", "status", *name_servers, *_DS, *_KEY, *expiry),
        HOST.name: _properties(HOST, "name", "roid", "addr"),
        NNDN.name: _properties(NNDN, "aName", "originalName", "nameState", "mirroringNS"),
    }


def _properties(kind: ObjectType, *names: str) -> tuple[Property, ...]:
    return tuple(each for each in kind.properties if each.name in names)


def rows_of(origin: str, watermark: datetime, policy: ZonePolicy, batch: ObjectBatch) -> dict[str, str]:
    """Return the batch's rows as lines of tab-separated values, by the name of their table."""
    rows = _BatchRows(origin, watermark, policy, batch)
    adders = {DOMAIN.name: rows.add_domains, HOST.name: rows.add_hosts, NNDN.name: rows.add_nndns}
    adders[batch.kind.name]()
    return {table: "".join(lines) for table, lines in rows.lines.items()}


def _shown(text: str | None) -> str:
    """Return unchecked text without tabs and line breaks."""
    return printable(text or "(empty)", MAX_SHOWN_CHARACTERS)


def _address_columns(text: str) -> str:
    """Return an address's type and data. An invalid one has no type, and is reported if it is needed."""
    data = address_data(text)
    return f"{address_type(text)}\t{data}" if data else f"\t{_shown(text)}"


def _zipped(rows: ChildRows, *names: str) -> Iterator[tuple[int, tuple[str | None, ...]]]:
    return zip(rows.parents, zip(*map(rows.column, names), strict=True), strict=True)


class _BatchRows:
    def __init__(self, origin: str, watermark: datetime, policy: ZonePolicy, batch: ObjectBatch) -> None:
        self.lines: defaultdict[str, list[str]] = defaultdict(list)
        self._suffix = f".{origin}"
        self._watermark = watermark
        self._policy = policy
        self._batch = batch

    def add_domains(self) -> None:
        withheld = self._withheld()
        published: list[str | None] = []  # for each domain its name, or None if it gets no records
        for position, text in enumerate(self._batch.column("name")):
            reason = withheld.get(position, "")
            name = self._name_in_zone(text, is_needed=not reason)
            if name:
                self.lines["names"].append(f"{name}\t{reason}\n")
            published.append(None if reason else name)
        self._add_name_servers(published)
        self._add_ds(published)

    def add_hosts(self) -> None:
        # A name that is not valid is reported with each domain that uses it.
        names = [absolute_name(text or "") for text in self._batch.column("name")]
        for name, roid in zip(names, self._batch.column("roid"), strict=True):
            if name and roid:
                self.lines["hosts"].append(f"{_shown(roid)}\t{name}\n")
        for parent, (address,) in _zipped(self._batch.rows("addr"), "addr"):
            if address and names[parent]:
                self.lines["addresses"].append(f"{names[parent]}\t\t{_address_columns(address)}\n")

    def add_nndns(self) -> None:
        columns = map(self._batch.column, ("aName", "originalName", "nameState", "mirroringNS"))
        for text, original_text, state, mirroring in zip(*columns, strict=True):
            is_mirror = state == "mirrored" and mirroring not in ("false", "0")
            if not (name := self._name_in_zone(text, is_needed=is_mirror)):
                continue
            reason = f"NNDN {_shown(state)}"
            if is_mirror and (original := absolute_name(original_text or "")):
                self.lines["mirrors"].append(f"{name}\t{original}\n")
                reason = "NNDN whose original name is not delegated"
            elif is_mirror:
                self._omit(name, "the original name is not valid", original_text)
            self.lines["names"].append(f"{name}\t{reason}\n")

    def _omit(self, name: str | None, reason: str, value: str | None) -> None:
        self.lines["omissions"].append(f"{_shown(name)}\t{reason}\t{_shown(value)}\n")

    def _name_in_zone(self, text: str | None, is_needed: bool) -> str | None:
        name = absolute_name(text or "")
        if name and name.endswith(self._suffix):
            return name
        if is_needed:
            self._omit(text, "the name is not below the TLD" if name else "the name is not valid", text)
        return None

    def _withheld(self) -> dict[int, str]:
        """Return the reason for each domain that is withheld, by its position in the batch."""
        statuses = HOLDS if self._policy.publish_pending_delete else HOLDS | {"pendingDelete"}
        rows = self._batch.rows("status")
        reasons = {} if self._policy.publish_expired else dict.fromkeys(self._expired(), "expired")
        for parent, status in zip(rows.parents, rows.column("status"), strict=True):
            if status and status in statuses:
                reasons[parent] = status
        return reasons

    def _expired(self) -> Iterator[int]:
        """Yield the positions of the domains that have expired and have no restore pending."""
        rgp_statuses = self._batch.joined("rgpStatus", " ")
        for position, text in enumerate(self._batch.column("exDate")):
            if not text or "pendingRestore" in rgp_statuses[position]:
                continue
            expiry = parse_date_time(text)
            if expiry is None:
                name = self._batch.column("name")[position]
                self._omit(name, "the expiry date cannot be read, so it is ignored", text)
                continue
            if expiry < self._watermark:
                yield position

    def _add_name_servers(self, published: list[str | None]) -> None:
        for parent, (text, roid) in _zipped(self._batch.rows("hostObj"), "hostObj", "hostRoid"):
            if not (name := published[parent]):
                continue
            if text:
                self._add_name_server(name, text)
            elif roid:
                self.lines["servers_by_roid"].append(f"{name}\t{_shown(roid)}\n")
        for parent, (text, address) in _zipped(self._batch.rows("hostName"), "hostName", "addr"):
            if (name := published[parent]) and (host := self._add_name_server(name, text or "")) and address:
                self.lines["addresses"].append(f"{host}\t{name}\t{_address_columns(address)}\n")

    def _add_name_server(self, name: str, text: str) -> str | None:
        if host := absolute_name(text):
            self.lines["servers"].append(f"{name}\t{host}\n")
        else:
            self._omit(name, "the name server's name is not valid", text)
        return host

    def _add_ds(self, published: list[str | None]) -> None:
        rows = self._batch.rows("digest")
        with_ds = set()
        for parent, values in _zipped(rows, *_DS):
            if (name := published[parent]) and any(values):
                with_ds.add(parent)
                key_tag, algorithm, digest_type, digest = values
                if data := ds_data(key_tag, algorithm, digest_type, digest or ""):
                    self.lines["ds"].append(f"{name}\t{data}\n")
                else:
                    self._omit(name, "the DS data is not valid", " ".join(filter(None, values)))
        for parent, values in _zipped(rows, *_KEY):
            if (name := published[parent]) and any(values) and parent not in with_ds:
                if key := dnskey_wire(*values):
                    self.lines["ds"] += (
                        f"{name}\t{ds_of_key(name, key, each)}\n" for each in self._policy.digests
                    )
                else:
                    self._omit(name, "the DNSSEC key is not valid", " ".join(filter(None, values)))
