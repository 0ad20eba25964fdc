"""Prometheus metrics. All are read at the scrape, so that a restart loses none."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, time
from functools import lru_cache

from prometheus_client.utils import floatToGoString

from rdexfer import __version__, clock
from rdexfer.config import Config
from rdexfer.context import Context
from rdexfer.errors import Retryable
from rdexfer.ledger import ReceivedState, SentState
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.ledger.states import State
from rdexfer.service import domain_falls
from rdexfer.service.archive_status import ArchiveStatus
from rdexfer.service.deadlines import DeadlineStatus
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.overview import Overview, overview
from rdexfer.service.problems import Alert

log = logging.getLogger(__name__)

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_FAULTY: dict[str, tuple[State, ...]] = {
    "registry": (SentState.INVALID, SentState.REJECTED),
    "agent": (ReceivedState.REJECTED, ReceivedState.HELD),
}


def _gauge(
    name: str, meaning: str, labels: tuple[str, ...], samples: Iterable[tuple[tuple[str, ...], float]]
) -> str:
    """Return a gauge in Prometheus's text format.

    prometheus_client's writer checks and escapes every name for every sample, which at 1,000 TLDs costs
    almost as much as reading the ledger.
    """
    name = f"rdexfer_{name}"
    lines = [f"# HELP {name} {meaning}\n# TYPE {name} gauge\n"]
    lines += (f"{name}{_label_set(labels, values)} {_number(number)}\n" for values, number in samples)
    return "".join(lines)


_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_number: Callable[[float], str] = lru_cache(maxsize=4096)(floatToGoString)


@lru_cache(maxsize=16384)  # most gauges have the same label sets
def _label_set(labels: tuple[str, ...], values: tuple[str, ...]) -> str:
    pairs = sorted(zip(labels, values, strict=True))
    text = ",".join(f'{label}="{value.translate(_ESCAPES)}"' for label, value in pairs)
    return f"{{{text}}}" if pairs else ""


class Scrape:
    """Collects the metrics for one request from Prometheus."""

    def __init__(self, context: Context[Config], machine: Machine, healthy: bool) -> None:
        self._context = context
        self._machine = machine
        self._healthy = healthy

    def text(self) -> bytes:
        return "".join(self._gauges()).encode()

    def _gauges(self) -> Iterator[str]:
        config = self._context.config
        yield _gauge("build_info", "Always 1.", ("side", "version"), [((config.side, __version__), 1)])
        yield _gauge("healthy", "0 while the loop or a job is hung.", (), [((), self._healthy)])
        yield from _of_machine(self._machine)
        try:
            with self._context.ledger.read() as db:
                seen = overview(db, config, self._machine, clock.now())
        except Retryable as error:
            log.warning("the metrics leave out the ledger: %s", error)
            seen = None
        yield _gauge("ledger_up", "Whether this scrape could read the ledger.", (), [((), seen is not None)])
        if seen is not None:
            yield from _of_deposits(seen, config.side)
            yield _of_incidents(seen)
            yield _of_problems(seen)
            yield from _of_domains(seen)
            if seen.archive is not None:
                yield from _of_drills(seen.archive, config.tld_names)
                yield _of_release_warnings(seen, config.tld_names)


def _of_machine(machine: Machine) -> Iterator[str]:
    yield _gauge(
        "key_expiry_timestamp_seconds",
        "When a configured OpenPGP key expires; 0 if it is absent, revoked or unfit.",
        ("fingerprint", "owner", "use"),
        (((pin.fingerprint, pin.owner, pin.use), end) for pin, end in machine.expiries.items()),
    )
    disks = machine.disks
    free = [((str(disk.path),), disk.free_bytes) for disk in disks]
    size = [((str(disk.path),), disk.size_bytes) for disk in disks]
    yield _gauge("disk_free_bytes", "Free space on a file system that is in use.", ("path",), free)
    yield _gauge("disk_size_bytes", "The size of a file system that is in use.", ("path",), size)


def _of_deposits(seen: Overview, side: str) -> Iterator[str]:
    labels = ("tld", "destination") if side == "registry" else ("tld",)
    routes = [((s.route.tld, s.route.destination)[: len(labels)], s) for s in seen.deadlines]

    def moments(
        name: str, meaning: str, of: Callable[[DeadlineStatus], datetime | None], never: float
    ) -> str:
        samples = ((route, at.timestamp() if (at := of(s)) else never) for route, s in routes)
        return _gauge(f"{name}_timestamp_seconds", meaning, labels, samples)

    yield moments("deposit_deadline", "When the first deposit owed is due.", lambda s: s.deadline, math.inf)
    yield moments("full_deadline", "When the first FULL owed is due.", lambda s: s.full_deadline, math.inf)
    if side == "registry":
        meaning = "When the first thin file owed is due."
        yield moments("thin_deadline", meaning, lambda s: s.thin_deadline, math.inf)
        meaning = "When the first verdict awaited is overdue."
        yield moments("receipt_deadline", meaning, lambda s: s.receipt_deadline, math.inf)
    yield moments("last_deposit", "When the last good deposit arrived.", lambda s: s.last_delivery, 0)
    yield moments(
        "last_full",
        "The start of the watermark's day of the last good FULL.",
        lambda s: datetime.combine(s.last_full, time(), UTC) if s.last_full else None,
        0,
    )
    yield _gauge(
        "faulty_deposits",
        "Deposits in this state that nothing has made good yet.",
        (*labels, "state"),
        (
            ((*route, state.value), sum(entry.state == state for entry in route_status.faulty))
            for route, route_status in routes
            for state in _FAULTY[side]
        ),
    )


def _of_incidents(seen: Overview) -> str:
    counts = Counter({(kind.value, ""): 0 for kind in IncidentKind if kind is not IncidentKind.DISMISSED})
    counts.update((incident.kind.value, incident.tld or "") for incident in seen.incidents)
    return _gauge(
        "incidents", "Open incidents; tld is empty for those of no TLD.", ("kind", "tld"), counts.items()
    )


def _of_problems(seen: Overview) -> str:
    counts = Counter({(alert.value, ""): 0 for alert in Alert})
    counts.update((problem.alert.value, problem.tld or "") for problem in seen.problems)
    meaning = "What needs attention, by the alert that it raises; tld is empty for problems of no TLD."
    return _gauge("problems", meaning, ("alert", "tld"), counts.items())


def _of_domains(seen: Overview) -> Iterator[str]:
    trends = seen.domains.items()
    counts = (((tld,), trend.domains) for tld, trend in trends if trend.domains is not None)
    short = (((tld,), domain_falls.shortfall(trend)) for tld, trend in trends)
    yield _gauge("domains", "The domains in the newest good deposit.", ("tld",), counts)
    meaning = "How many domains are still missing after a sharp fall that is not dismissed, or else 0."
    yield _gauge("domain_shortfall", meaning, ("tld",), short)


def _of_release_warnings(seen: Overview, tlds: Sequence[str]) -> str:
    levels = {warning.tld: 1 if warning.is_put_right else 2 for warning in seen.release_warnings}
    meaning = "1 if the TLD nears the release conditions, 2 if a failure is also not put right, or else 0."
    return _gauge("release_warning", meaning, ("tld",), (((tld,), levels.get(tld, 0)) for tld in tlds))


def _of_drills(archive: ArchiveStatus, tlds: Sequence[str]) -> Iterator[str]:
    last = (((tld,), at.timestamp() if (at := archive.last_drill(tld)) else 0) for tld in tlds)
    due = (((tld,), at.timestamp() if (at := archive.drill_deadline(tld)) else math.inf) for tld in tlds)
    yield _gauge("last_drill_timestamp_seconds", "When a restore drill last succeeded.", ("tld",), last)
    yield _gauge("drill_deadline_timestamp_seconds", "When the next drill is overdue.", ("tld",), due)
