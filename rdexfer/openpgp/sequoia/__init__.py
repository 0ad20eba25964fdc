"""The engine and keyring for RFC 9580 (version 6) keys, on the library pysequoia."""
