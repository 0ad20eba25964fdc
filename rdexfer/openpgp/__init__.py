"""OpenPGP engines and keyrings."""
