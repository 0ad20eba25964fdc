"""Recognises valid XML objects with regular expressions, several times faster than libxml2 can.

The content models of the standard's objects are regular, so each is compiled from the schemas in force, and
from the way the document spells its tags, into one expression with groups for the wanted properties.

An expression may only say "this object is well-formed and valid, and here are its values". It accepts a
strict subset of what libxml2 accepts, and what it does not match goes to libxml2. So leaving something out
is always safe here, and only costs time; accepting too much is a fault.

- `content_model` reads an element's declaration from the schemas.
- `values` gives the expression for a simple type.
- `spelling` learns the document's prefixes and namespace declarations.
- `compiler` puts these together, and `extraction` turns the groups into columns.
"""
