"""Says why an SSH handshake failed, in the same words for a client and for a server."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rdexfer.text import printable

# The lists of a KEXINIT message (RFC 4253, section 7.1) in the order of negotiation, by paramiko's names.
_LISTS = {
    "kex_algo_list": "key exchange method",
    "server_key_algo_list": "host key algorithm",
    "client_encrypt_algo_list": "cipher",
    "server_encrypt_algo_list": "cipher",
    "client_mac_algo_list": "MAC",
    "server_mac_algo_list": "MAC",
    "client_compress_algo_list": "compression method",
    "server_compress_algo_list": "compression method",
}
# These stand among the key exchange methods, but only announce features.
_MARKERS = ("ext-info-", "kex-strict-")

Offer = Mapping[str, Sequence[str]]


@dataclass
class Handshake:
    """Records what each side has said on one connection. `ssh.new_transport` fills it in.

    Every text that it returns is one printable line of bounded length, whatever the peer sent.
    """

    peer_version: str = ""
    ours: Offer = field(default_factory=dict)
    theirs: Offer = field(default_factory=dict)
    disconnect_reason: str = ""

    @property
    def version(self) -> str:
        """Return the peer's version line, such as "SSH-2.0-OpenSSH_9.2p1"."""
        return printable(self.peer_version, 100) or "no SSH version received"

    def mismatch(self, peer: str) -> str | None:
        """Name each kind of algorithm that the sides do not share, with both offers; None if there is none.

        `peer` is what to call the other side: "the server" or "the client".
        """
        if not (self.ours and self.theirs):
            return None
        found: dict[str, str] = {}
        for name, kind in _LISTS.items():
            ours, theirs = _algorithms(self.ours[name]), _algorithms(self.theirs[name])
            if set(ours).isdisjoint(theirs):
                offers = f"{peer} offers {listed(theirs)}; rdexfer offers {listed(ours)}"
                found.setdefault(kind, f"no common {kind} ({offers})")
        return " and ".join(found.values()) or None

    def cause(self, peer: str, error: BaseException | None = None) -> str:
        """Return the best known reason why the connection ended: a mismatch, the peer's words, or `error`."""
        if mismatch := self.mismatch(peer):
            return mismatch
        if self.disconnect_reason:
            return f'{peer} disconnected, saying "{printable(self.disconnect_reason, 200)}"'
        return printable(str(error or ""), 300) or "closed by the other side"


def listed(names: Sequence[str]) -> str:
    """Return the names of algorithms or login methods as one printable line."""
    return printable(", ".join(names), 600) or "none"


def _algorithms(names: Sequence[str]) -> list[str]:
    return [name for name in names if name and not name.startswith(_MARKERS)]
