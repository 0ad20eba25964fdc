"""Writes the zone that a deposit implies, and compares it with the real one."""
