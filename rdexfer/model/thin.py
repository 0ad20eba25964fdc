"""What belongs in a thin file, the weekly bulk data for ICANN (Specification 4, section 3.1)."""

from rdexfer.model.objects import DOMAIN, REGISTRAR, ObjectType, Property


def _properties(kind: ObjectType, *names: str) -> tuple[Property, ...]:
    """Return the named properties of `kind`, in the order of the XML schema."""
    return tuple(sorted((kind.by_name[name] for name in names), key=kind.properties.index))


# A thin file is written from these values alone. None of them may be personal data.
THIN_PROPERTIES = {
    DOMAIN.name: _properties(
        DOMAIN, "name", "roid", "status", "hostObj", "hostName", "clID", "crDate", "exDate", "upDate"
    ),
    REGISTRAR.name: _properties(REGISTRAR, "id", "name", "gurid", "url", "whoisName", "whoisUrl"),
}
THIN_TYPES = (DOMAIN, REGISTRAR)
