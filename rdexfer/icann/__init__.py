"""ICANN's Registry Reporting Interface: escrow reports, notifications, and the client that sends them."""
