"""`rdexfer check`: tries what a night's run needs. It uploads nothing, and does not call ICANN."""
