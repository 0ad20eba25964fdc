"""Both sides on one machine, with made-up deposits."""
