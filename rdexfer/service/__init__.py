"""What both daemons share: the loop, deadlines, systemd, logging, metrics and the status page."""
