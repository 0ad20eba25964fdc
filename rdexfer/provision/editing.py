"""Changes a configuration file's settings, and keeps its comments and layout."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from rdexfer.errors import ConfigError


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
    edited = tomlkit.dumps(document)

    # Among dotted keys, tomlkit can put a new table where it takes over the keys that follow.
    expected = place = tomllib.loads(text)
    for name in table:
        place = place.setdefault(name, {})
    place.update({key: value for key, value in settings.items() if value is not None})
    if tomllib.loads(edited) != expected:
        raise ConfigError(
            f"[{'.'.join(table)}] cannot be written without changing other settings; "
            f"rewrite the dotted keys of {table[0]} as tables with [headings]"
        )
    return edited
