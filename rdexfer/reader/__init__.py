"""Reads a deposit's XML, CSV files and schemas into the types of `rdexfer.model`."""
