"""Sets a side up, exchanges public keys (Specification 2, A.6), and makes and recovers backups."""
