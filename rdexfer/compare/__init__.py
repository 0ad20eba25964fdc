"""Compares two states of a registry."""
