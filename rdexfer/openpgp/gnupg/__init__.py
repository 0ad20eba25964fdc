"""The engine and keyring for keys of version 4 and 5, on GnuPG."""
