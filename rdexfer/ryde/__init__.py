"""The wire format of Specification 2: tar, compress, encrypt, split, sign, and the way back."""
