"""The agent's archive: its copies, retention, scrub, restore and release."""
