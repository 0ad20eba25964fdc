"""Which TLD and type an export is, and whether it has somewhere to go."""

from pathlib import Path

from rdexfer.config import RegistryConfig
from rdexfer.model.envelope import Envelope


def tld_of(config: RegistryConfig, xml: Path, envelope: Envelope) -> str | None:
    """Return the header's TLD, or else the TLD in the file's or folder's name, or else the only TLD."""
    if envelope.tld is not None:
        return envelope.tld
    hints = (xml.stem.partition("_")[0].lower(), xml.parent.name.lower())
    only = config.tld_names[0] if len(config.tld_names) == 1 else None
    return next((hint for hint in hints if hint in config.tlds), only)


def type_of(config: RegistryConfig, xml: Path, envelope: Envelope) -> str:
    """Return the type for the file name. Only its folder tells a thin (BRDA) file from a FULL."""
    thin_dir = config.registry.thin_dir
    if xml.is_relative_to(config.made_thin_dir):
        return "thin"
    return "thin" if thin_dir and xml.is_relative_to(thin_dir) else envelope.type.lower()


def why_unroutable(config: RegistryConfig, xml: Path, tld: str | None, type: str) -> str | None:
    """Return why the export cannot be sent anywhere, or None if it can."""
    if not str(xml).isprintable():
        return "the path has control characters, or is not UTF-8; rename it"
    if tld is None:
        return "the deposit names no TLD; begin the file's name with it, as in example_2024-01-07.xml"
    if tld not in config.tlds:
        return f"the deposit is for the TLD {tld}, and the configuration has no [tlds.{tld}]"
    if not config.destinations_of(tld, type):
        return f"[tlds.{tld}] has no {'thin_' if type == 'thin' else ''}destinations"
    return None
