"""Setting a side up, and the exchange of public keys (Specification 2, A.6)."""
