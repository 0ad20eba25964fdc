"""Shows other nodes that this one runs, reports stuck lock holders, and takes the locks of stuck nodes."""

import logging
import socket
import threading
from collections.abc import Callable, Iterable
from typing import Any

from rdexfer.context import Context
from rdexfer.errors import Retryable, explain
from rdexfer.ledger import events, holders, incidents, nodes
from rdexfer.ledger.database import pulse_seconds, takeover_seconds
from rdexfer.ledger.holders import Holder
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.nodes import HungJob, Node
from rdexfer.text import printable

log = logging.getLogger(__name__)

HUNG_SECONDS = 300  # a call to S3, ICANN or the ledger can be silent for about two minutes
GONE_SECONDS = 7 * 24 * 3600  # then a silent node and its incidents are forgotten
_WRITE_WAIT_SECONDS = 1  # the stuck node may be in the middle of a write

# The name and thread of each running job, and the seconds since it last showed progress.
Silences = Callable[[], Iterable[tuple[str, int | None, float]]]


def node_name(context: Context[Any]) -> str | None:
    """Return this node's name, which lasts through restarts, or None if the ledger cannot be shared."""
    return printable(f"{socket.gethostname()}:{context.state_dir}") if context.ledger.shared else None


class Heartbeat:
    """A daemon's thread that records its heartbeat and watches the other holders of locks."""

    def __init__(self, context: Context[Any], silences: Silences) -> None:
        self.context = context  # replaced after a reload
        self._silences = silences
        self._suspects: set[str] = set()
        self._takeovers: list[str] = []  # not yet in the audit trail
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)

    def start(self) -> None:
        self.turn()  # before any job: only a known node's locks are ever taken over
        self._thread.start()

    def stop(self, seconds: float) -> None:
        self._stopped.set()
        self._thread.join(seconds)

    def _run(self) -> None:
        while not self._stopped.wait(pulse_seconds(self.context.config)):
            self.turn()

    def turn(self) -> None:
        """Beat once, and bring the incidents of the kind `node` up to date."""
        context = self.context
        try:
            if name := node_name(context):
                self._beat(name)
                self._record(*self._watch_cluster(name))
            else:
                stopped = context.ledger.stopped_holders(takeover_seconds(context.config) / 2)
                self._record(dict(map(_stopped_command, stopped)), [])
        except (Retryable, OSError) as error:  # the jobs report a ledger that fails
            log.debug("the heartbeat failed: %s", explain(error))
        except Exception:
            log.exception("the heartbeat failed")

    def _beat(self, name: str) -> None:
        held = self.context.ledger.held_locks
        limit = max(HUNG_SECONDS, takeover_seconds(self.context.config) / 2)
        hung = [
            HungJob(job, silence, backends)
            for job, thread, silence in self._silences()
            if silence > limit and (backends := held.backends_of(thread))
        ]
        # Only this node writes its row, so it need not wait for a turn that a stuck node may be blocking.
        with self.context.ledger.read() as db:
            nodes.beat(db, Node(name, held.label, hung))

    def _watch_cluster(self, own_name: str) -> tuple[dict[str, str], list[str]]:
        """Take over from stuck nodes. Return a message for each stuck holder, and the nodes that are gone."""
        limit = takeover_seconds(self.context.config)
        with self.context.ledger.read() as db:
            known = nodes.list_all(db)
            connected = {holder.label: holder for holder in holders.connected(db)}
            open_now = incidents.list_all(db)
        in_trouble = {i.subject if i.kind is IncidentKind.NODE else i.node for i in open_now}
        stuck, gone = {}, []
        for node in known:
            holder = connected.pop(node.label, None)
            # After an outage of the database, a node may use it before its next heartbeat.
            silence = min(node.silent_seconds, holder.silent_seconds) if holder else node.silent_seconds
            has_lock = holder is not None and holder.has_lock
            if silence > max(GONE_SECONDS, limit) and not has_lock:
                gone.append(node.name)
            # A node that has ended has no connections. One that is paused in a write has lost only that one.
            elif silence > limit / 2 and (holder or node.name in in_trouble):
                stuck[node.name] = (
                    f"the node {node.name} has stopped responding, and the other nodes take over its work "
                    f"after {limit:g} s; restart it, or dismiss this if it is gone for good"
                )
                if has_lock and silence > limit:
                    self._take_over(node, None)
            elif node.hung and holder:
                names = ", ".join(job.name for job in node.hung)
                stuck[node.name] = f"the node {node.name} makes no progress with {names}; restart it"
                overdue = [pid for job in node.hung if job.silent_seconds > limit for pid in job.backends]
                if overdue and node.name != own_name:
                    self._take_over(node, overdue)
        self._suspects = set(stuck)
        commands = (h for h in connected.values() if h.has_lock and h.silent_seconds > limit / 2)
        return stuck | dict(map(_stopped_command, commands)), gone

    def _take_over(self, node: Node, backends: list[int] | None) -> None:
        """Free a node's locks by ending its connections, or only those of `backends`."""
        if node.name not in self._suspects:
            return  # it takes two turns, so that a jump of the database's clock evicts nobody
        with self.context.ledger.read() as db:
            ended = holders.disconnect(db, node.label, backends)
        if ended:
            log.warning("took the locks of the node %s, which is stuck", node.name)
            self._takeovers.append(node.name)

    def _record(self, stuck: dict[str, str], gone: list[str]) -> None:
        """Open and close incidents so that they match `stuck`, and forget the nodes that are gone."""
        ledger = self.context.ledger
        with ledger.read() as db:
            reported = {incident.subject for incident in incidents.list_all(db, IncidentKind.NODE)}
        if reported == stuck.keys() and not gone and not self._takeovers:
            return
        with ledger.write(_WRITE_WAIT_SECONDS) as db:
            for subject in stuck.keys() - reported:
                log.error("%s", stuck[subject])
                incidents.report(db, Incident(IncidentKind.NODE, subject, None, stuck[subject]))
            for subject in reported - stuck.keys():
                incidents.clear(db, IncidentKind.NODE, subject)
            for name in gone:
                nodes.forget(db, name)
            for name in self._takeovers:
                events.append(db, "takeover", node=name, by=node_name(self.context))
        self._takeovers.clear()


def _stopped_command(holder: Holder) -> tuple[str, str]:
    """Return the subject and message of the incident for a holder that is not a node."""
    process = printable(holder.process)
    return process, f"an rdexfer command, {process}, is stopped and holds a lock; continue it or end it"
