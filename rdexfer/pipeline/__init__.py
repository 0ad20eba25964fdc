"""The steps that the daemons and the commands share: opening a sealed deposit, and verifying it."""
