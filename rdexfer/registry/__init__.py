"""The registry's side: it verifies, seals and uploads exports, fetches receipts, and reports to ICANN."""
