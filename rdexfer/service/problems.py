"""The things that can need attention, and the alert that each one raises."""

from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from typing import Any

from rdexfer.ledger.incidents import Incident, IncidentKind


class Alert(StrEnum):
    """The name of a rule in ops/prometheus/alerts.yml, and of its entry in the runbook."""

    DEADLINE_NEAR = "RdexferDeadlineNear"
    FULL_DEADLINE_NEAR = "RdexferFullDeadlineNear"
    DEPOSIT_MISSED = "RdexferDepositMissed"
    FULL_MISSED = "RdexferFullMissed"
    RELEASE_NEAR = "RdexferReleaseNear"
    DOMAINS_FELL = "RdexferDomainsFell"
    THIN_FILE_MISSED = "RdexferThinFileMissed"
    EXPORT_INVALID = "RdexferExportInvalid"
    DEPOSIT_REJECTED = "RdexferDepositRejected"
    CHAIN_GAP = "RdexferChainGap"
    RECEIPT_OVERDUE = "RdexferReceiptOverdue"
    EXPORT_UNUSABLE = "RdexferExportUnusable"
    UPLOAD_FAILING = "RdexferUploadFailing"
    UPLOAD_INCOMPLETE = "RdexferUploadIncomplete"
    UPLOAD_REFUSED = "RdexferUploadRefused"
    UPLOAD_CONFLICT = "RdexferUploadConflict"
    ICANN_FAILING = "RdexferIcannFailing"
    MAIL_FAILING = "RdexferMailFailing"
    SCRUB_FAILED = "RdexferScrubFailed"
    WORK_FAILING = "RdexferWorkFailing"
    UPLOAD_UNDECRYPTABLE = "RdexferUploadUndecryptable"
    CLOCK_DISAGREES = "RdexferClockDisagrees"
    STORE_MISSING = "RdexferStoreMissing"
    LEDGER_BEHIND = "RdexferLedgerBehind"
    DRILL_FAILED = "RdexferDrillFailed"
    NODE_STUCK = "RdexferNodeStuck"
    RELOAD_FAILED = "RdexferReloadFailed"
    DEPOSIT_IN_FUTURE = "RdexferDepositInFuture"
    ACCEPTED_UNDER_EARLIER_RULES = "RdexferAcceptedUnderEarlierRules"
    DRILL_OVERDUE = "RdexferDrillOverdue"
    STORES_UNCHECKED = "RdexferStoresUnchecked"
    KEY_EXPIRING = "RdexferKeyExpiring"
    KEY_UNUSABLE = "RdexferKeyUnusable"
    DISK_LOW = "RdexferDiskLow"


# The alerts whose rules have the severity "critical".
CRITICAL = {
    Alert.DEPOSIT_MISSED,
    Alert.FULL_MISSED,
    Alert.THIN_FILE_MISSED,
    Alert.EXPORT_INVALID,
    Alert.DEPOSIT_REJECTED,
    Alert.UPLOAD_FAILING,
    Alert.SCRUB_FAILED,
    Alert.WORK_FAILING,
    Alert.UPLOAD_UNDECRYPTABLE,
    Alert.STORE_MISSING,
    Alert.LEDGER_BEHIND,
    Alert.DRILL_FAILED,
    Alert.NODE_STUCK,
    Alert.KEY_UNUSABLE,
}
_OF_INCIDENT = {
    IncidentKind.SCAN: Alert.WORK_FAILING,
    IncidentKind.PROCESS: Alert.WORK_FAILING,
    IncidentKind.UPLOAD: Alert.UPLOAD_FAILING,
    IncidentKind.RECEIPT: Alert.WORK_FAILING,
    IncidentKind.ICANN: Alert.ICANN_FAILING,
    IncidentKind.MAIL: Alert.MAIL_FAILING,
    IncidentKind.UPKEEP: Alert.WORK_FAILING,
    IncidentKind.EXPORT: Alert.EXPORT_UNUSABLE,
    IncidentKind.INCOMPLETE: Alert.UPLOAD_INCOMPLETE,
    IncidentKind.REFUSED: Alert.UPLOAD_REFUSED,
    IncidentKind.CONFLICT: Alert.UPLOAD_CONFLICT,
    IncidentKind.SCRUB: Alert.SCRUB_FAILED,
    IncidentKind.STORE: Alert.STORE_MISSING,
    IncidentKind.LEDGER: Alert.LEDGER_BEHIND,
    IncidentKind.DRILL: Alert.DRILL_FAILED,
    IncidentKind.UNDECRYPTABLE: Alert.UPLOAD_UNDECRYPTABLE,
    IncidentKind.CLOCK: Alert.CLOCK_DISAGREES,
    IncidentKind.NODE: Alert.NODE_STUCK,
    IncidentKind.RELOAD: Alert.RELOAD_FAILED,
}


@dataclass(frozen=True)
class Problem:
    """Something that needs an operator's attention."""

    kind: str
    alert: Alert
    subject: str
    message: str
    tld: str | None = None
    day: date | None = None

    @classmethod
    def from_incident(cls, incident: Incident) -> "Problem":
        alert = _OF_INCIDENT[incident.kind]
        return cls(incident.kind, alert, incident.subject, incident.message, incident.tld)

    @property
    def urgent(self) -> bool:
        return self.alert in CRITICAL

    def to_json(self) -> dict[str, Any]:
        return {
            "alert": self.alert.value,
            "severity": "critical" if self.urgent else "warning",
            "kind": str(self.kind),
            "subject": self.subject,
            "tld": self.tld,
            "date": self.day and self.day.isoformat(),
            "message": self.message,
        }
