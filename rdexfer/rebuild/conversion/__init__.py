"""Converts a registry between the XML model and the CSV model of RFC 9022. docs/rebuild.md has the rules."""
