"""Mail to depositors about their failed deposits and expiring keys (Specification 2, B.7.2)."""
