"""The registry: export folder, verify, seal, push, receipt, report to ICANN."""
