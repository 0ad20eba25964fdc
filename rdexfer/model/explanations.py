"""What each finding code means and what to do about it. The texts are in explanations.toml."""

import tomllib
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from importlib.resources import files

from rdexfer.model.codes import all_codes
from rdexfer.model.findings import Code

_PREFIX = "RDE_"


@dataclass(frozen=True)
class Explanation:
    """The texts about one code, in Markdown and without a final full stop."""

    cause: str
    remedy: str
    under_profile: str = ""  # what else gives the code under the profile icann-rst


@dataclass(frozen=True)
class CodeTopic:
    """A group of related codes, which is one section of docs/findings.md."""

    title: str
    introduction: str
    explanations: dict[str, Explanation]  # by the code's name


@cache
def topics() -> tuple[CodeTopic, ...]:
    """Return every explanation, grouped and ordered as in the manual."""
    tables = tomllib.loads(files("rdexfer.model").joinpath("explanations.toml").read_text("utf-8"))
    found = []
    for title, table in tables.items():
        introduction = table.pop("introduction", "")
        found.append(
            CodeTopic(title, introduction, {name: Explanation(**each) for name, each in table.items()})
        )
    return tuple(found)


def explanation_of(code: Code) -> Explanation:
    """Return the cause and the remedy of `code`."""
    return next(topic.explanations[code.name] for topic in topics() if code.name in topic.explanations)


def find_code(text: str) -> Code | None:
    """Return the code with this result code, or with this name in any case and with or without its prefix."""
    wanted = _bare_name(text)
    for code in all_codes().values():
        if wanted in (_bare_name(code.name), str(code.result_code)):
            return code
    return None


def similar_names(text: str, limit: int = 8) -> list[str]:
    """Return the names of the codes that have every word of `text`, or else of those spelt most like it."""
    wanted, names = _bare_name(text), [_bare_name(name) for name in all_codes()]
    containing = [name for name in names if wanted and all(word in name for word in wanted.split("_"))]
    found = containing[:limit] or get_close_matches(wanted, names, n=3, cutoff=0.7)
    return [_PREFIX + name for name in found]


def _bare_name(text: str) -> str:
    # A code that is copied from a finding may come with the colon after it.
    return text.strip(" :").upper().replace("-", "_").replace(" ", "_").removeprefix(_PREFIX)
