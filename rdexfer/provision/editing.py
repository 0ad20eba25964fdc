"""Changes a configuration file's settings, and keeps its comments and layout."""

from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit
from tomlkit.items import InlineTable


def with_settings(text: str, table: Sequence[str], settings: Mapping[str, Any]) -> str:
    """Return the TOML `text` with `settings` in the table at the path `table`, which is added if missing.

    A setting that is None is left as it is.
    """
    document = tomlkit.parse(text)
    place: Any = document
    for depth, name in enumerate(table, 1):
        if name not in place:
            is_inline = isinstance(place, InlineTable)
            place[name] = tomlkit.inline_table() if is_inline else tomlkit.table(depth < len(table))
        place = place[name]
    for key, value in settings.items():
        if isinstance(value, list) and key in place and place[key] == value[: len(place[key])]:
            place[key].extend(value[len(place[key]) :])  # keeps the comments between the items
        elif value is not None:
            place[key] = value
    return tomlkit.dumps(document)
