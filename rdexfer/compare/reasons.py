"""The reasons why a part of a registry is not compared, and which of them can hide a difference."""

IGNORED_ROIDS = "they were to be ignored"
MATCHED_BY_GURID = "registrars were to be matched by GURID"
REGISTRAR_WITHOUT_ID = "a registrar has no id, so all were matched by GURID"
ONLY_IN_XML = "only the XML model can hold it"
STATED_DIFFERENTLY = "the sides do not state it in the same way"

# With one of these, two states can still be the same. The operator asked for it, or it is a rule for the
# deposit and not registry data, or RFC 9022 gives one side no such field.
_HARMLESS = frozenset(
    (IGNORED_ROIDS, MATCHED_BY_GURID, REGISTRAR_WITHOUT_ID, ONLY_IN_XML, STATED_DIFFERENTLY)
)


def may_hide_difference(reason: str) -> bool:
    """Return whether the states may differ in a part that was left out for `reason`."""
    return reason not in _HARMLESS
