"""The command `compare`."""

import json
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import options
from rdexfer.cli.files import force, print_sources
from rdexfer.text import printable

if TYPE_CHECKING:
    from rdexfer.compare import ComparisonResult, ObjectDifference
    from rdexfer.compare.steps import ComparedSide

STATE = click.Path(exists=True, path_type=Path)
DIFFERENCES_PER_PROGRESS = 10_000


@click.command()
@click.argument("old", type=STATE)
@click.argument("new", type=STATE)
@click.option("--values", is_flag=True, help="Show the old and new values, which may be personal data.")
@click.option("--ignore-roids", is_flag=True, help="Do not compare ROIDs, and match hosts by name.")
@click.option("--by-gurid", is_flag=True, help="Match registrars by GURID (IANA id) instead of by id.")
@click.option("--tld", type=options.TLD, help="For deposits that name none.")
@options.schemas
@options.object_keys
@force
@options.json_output
def compare(
    old: Path,
    new: Path,
    values: bool,
    ignore_roids: bool,
    by_gurid: bool,
    tld: str | None,
    schemas: tuple[Path, ...],
    object_keys: dict[str, str],
    force: bool,
    as_json: bool,
) -> int:
    """List the objects that were added, removed or changed between two states of a registry.

    OLD and NEW are each a FULL deposit, or a folder with a FULL and its DIFFs or INCR, in either model.

    Exit status: 0 they are the same; 1 they differ, or may differ in data that could not be compared;
    2 a side fails verification or the usage is wrong.
    """
    from rdexfer import compare as comparing
    from rdexfer.cli import output
    from rdexfer.scratch import scratch
    from rdexfer.verify import Options

    with scratch(Path(tempfile.gettempdir())) as work, ExitStack() as stack:
        reading = Options(tld=tld, schemas=schemas, object_keys=object_keys, scratch=work)
        with output.progress_bar("Comparing") as progress:
            result = stack.enter_context(
                comparing.compare(
                    old,
                    new,
                    reading,
                    ignore_roids=ignore_roids,
                    by_gurid=by_gurid,
                    force=force,
                    progress=progress,
                )
            )
        for name, path, side in (("OLD", old, result.old), ("NEW", new, result.new)):
            if path.is_dir():
                print_sources(side.state.chain, side.state.left_out)
            for warning in side.state.warnings:
                output.warn(f"warning: {name}: {warning}")
        old_tld, new_tld = result.old.state.tld, result.new.state.tld
        if old_tld != new_tld:
            output.warn(f"warning: OLD is a deposit for {old_tld}, and NEW is one for {new_tld}")
        (_print_json if as_json else _print_text)(result, values)
        sys.stdout.flush()
        return 0 if result.same else 1


def _counted(result: "ComparisonResult", values: bool, totals: Counter[str]) -> Iterator["ObjectDifference"]:
    """Yield the differences and add them to `totals`, with a progress bar unless they go to the terminal."""
    from rdexfer.cli import output

    with output.progress_bar(None if sys.stdout.isatty() else "Listing") as progress:
        for number, difference in enumerate(result.differences(with_values=values)):
            totals[difference.change] += 1
            if number % DIFFERENCES_PER_PROGRESS == 0:
                progress(0)
            yield difference


def _print_text(result: "ComparisonResult", values: bool) -> None:
    from rdexfer.cli import output

    totals: Counter[str] = Counter()
    for each in _counted(result, values, totals):
        line = f"{each.change:7} {each.kind} {each.key}".rstrip()
        if each.name and each.name != each.key:
            line += f" ({each.name})"
        if each.properties:
            line += f": {', '.join(each.properties)}"
        # `output.say` flushes each line, and cuts a long one.
        sys.stdout.write(printable(line, sys.maxsize) + "\n")
        for name, sides in (each.values or {}).items():
            shown = {"added": ["new"], "removed": ["old"], "changed": ["old", "new"]}[each.change]
            text = " -> ".join(json.dumps(sides[side], ensure_ascii=False) for side in shown)
            sys.stdout.write(printable(f"    {name}: {text}", sys.maxsize) + "\n")
    for what, reason in result.not_compared.items():
        output.say(f"not compared: {what}: {reason}")
    old, new = result.old.spool.counts.total(), result.new.spool.counts.total()
    if result.differ:
        changes = ", ".join(f"{totals[change]:,} {change}" for change in ("added", "removed", "changed"))
        output.say(f"They differ: {changes} (OLD has {old:,} objects, NEW has {new:,}).")
    elif result.undecided:
        parts = "; ".join(result.undecided)
        output.say(f"Undecided: no difference was found ({new:,} objects), but they may differ in: {parts}.")
    elif result.not_compared:
        output.say(f"No difference in what was compared ({new:,} objects).")
    else:
        output.say(f"They are the same ({new:,} objects).")


def _print_json(result: "ComparisonResult", values: bool) -> None:
    """Print one document, with each difference on its own line as soon as it is known."""
    head = {
        "same": result.same,
        "differ": result.differ,
        "old": _side_json(result.old),
        "new": _side_json(result.new),
        "not_compared": [
            {"what": what, "reason": reason, "may_differ": what in result.undecided}
            for what, reason in result.not_compared.items()
        ],
    }
    write, separator = sys.stdout.write, ""
    write("{\n" + "".join(f'  "{name}": {json.dumps(value)},\n' for name, value in head.items()))
    write('  "differences": [')
    totals = Counter({"added": 0, "removed": 0, "changed": 0})
    for each in _counted(result, values, totals):
        write(f"{separator}\n    {json.dumps(each.to_json())}")
        separator = ","
    write(f'\n  ],\n  "totals": {json.dumps(totals)}\n}}\n')


def _side_json(side: "ComparedSide") -> dict[str, Any]:
    from rdexfer.clock import rfc3339

    state = side.state
    return {
        "tld": state.tld,
        "watermark": rfc3339(state.watermark),
        "chain": list(map(str, state.chain)),
        "left_out": [{"file": str(file), "reason": reason} for file, reason in state.left_out],
        "warnings": state.warnings,
        "counts": dict(sorted(side.spool.counts.items())),
    }


COMMANDS: tuple[click.Command, ...] = (compare,)
