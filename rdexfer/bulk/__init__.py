"""Makes the thin and thick files of Specification 4, section 3. docs/bulk-data.md has the rules."""

from rdexfer.bulk.steps import BulkFile, make_bulk_file, make_thin_file

__all__ = ["BulkFile", "make_bulk_file", "make_thin_file"]
