"""The escrow agent: inbox, authenticate, decrypt, verify, sequence, archive, receipt, notice to ICANN."""
