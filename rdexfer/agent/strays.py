"""Files in an inbox that are not named as a deposit of one of the depositor's TLDs."""

import logging
import re
import stat

from rdexfer.agent import inbox, quarantine, refusals
from rdexfer.agent.copies import Copies
from rdexfer.agent.inbox import Upload
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable, Stopping
from rdexfer.files import private_dir
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.pipeline.sealed import NAME_PATTERN, misnamed, open_sealed
from rdexfer.ryde.authenticate import Incomplete, Renamed

log = logging.getLogger(__name__)

_TEMPORARY = re.compile(r"\..*|.*\.(part|partial|filepart|tmp|temp)", re.IGNORECASE | re.DOTALL)


def look_at(context: AgentContext, upload: Upload) -> None:
    """Refuse a stray upload with the reason, or set it aside if it is a report."""
    first = upload.files[0]
    if upload.name is not None:
        message = f"the depositor {upload.depositor} may not deposit for the TLD {upload.name.tld}"
        refusals.refuse(
            context, upload, FatalFinding(codes.TLD_NOT_PERMITTED.finding(message, file=first.path.name))
        )
    elif first.extension is not None:
        _misnamed(context, upload)
    elif _TEMPORARY.fullmatch(upload.label):
        finding = codes.INCOMPLETE_UPLOAD.finding("the file still has a temporary name", file=upload.label)
        refusals.refuse(context, upload, Incomplete(finding))
    elif upload.label.endswith(".rep") and stat.S_ISREG(first.status.st_mode):
        # Specification 2, A.7: some senders upload their report too. It is unsigned, so nothing rests on it.
        quarantine.keep(context, upload, "a report that came with a deposit; set aside unread")
        context.ledger.confirm_lock()
        inbox.clear(upload.files)
        log.info("%s is a report; it is set aside in the quarantine", upload.subject)
    else:
        message = f"expected a plain file named {NAME_PATTERN}.ryde or .sig"
        refusals.refuse(
            context, upload, FatalFinding(codes.INVALID_FILENAME.finding(message, file=upload.label))
        )


def _misnamed(context: AgentContext, upload: Upload) -> None:
    """Refuse a misnamed deposit, and say which name it should have."""
    proper = _name_from_contents(context, upload)
    finding = misnamed(upload.files[0].path.name, proper)
    refusals.refuse(context, upload, FatalFinding(finding), name=proper)


def _name_from_contents(context: AgentContext, upload: Upload) -> DepositName | None:
    """Return the name that the upload's contents call for, or None if it cannot be opened."""
    config = context.config
    tlds = config.depositors[upload.depositor].tlds
    signers = {signer for tld in tlds for signer in config.signers_of(tld)}
    with private_dir(context.scratch) as wire, private_dir(context.scratch) as plain:
        try:
            signed = Copies(context, upload, wire).authenticate(signers)
            names, only_tld = [file.path.name for file in upload.files], tlds[0] if len(tlds) == 1 else None
            return open_sealed(context.engine, signed, names, plain, config.limits, only_tld).proper_name
        except Renamed as renamed:
            return renamed.signed_as
        except Stopping:
            raise
        except (FatalFinding, Retryable):
            return None  # the name is wrong either way; only the advice is less exact
