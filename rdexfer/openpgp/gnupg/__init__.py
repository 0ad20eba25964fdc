"""The engine and keyring for version 4 keys, on GnuPG."""
