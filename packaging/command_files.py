"""Writes the man pages and the shell completion from the command line's own definitions.

Its argument is the folder that stands for /usr/share.
"""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from rdexfer import __version__
from rdexfer.cli import rdexfer

COMPLETIONS = {
    "bash-completion/completions/rdexfer": BashComplete,
    "zsh/vendor-completions/_rdexfer": ZshComplete,
    "fish/vendor_completions.d/rdexfer.fish": FishComplete,
}
ROFF_NAMES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha"}


def escape(line: str) -> str:
    """Return a line as roff text that prints unchanged, and is never taken for a request."""
    text = "".join(ROFF_NAMES.get(char, char) if char.isascii() else rf"\[u{ord(char):04X}]" for char in line)
    return rf"\&{text}" if text.startswith(".") else text


def paragraphs(text: str) -> Iterator[str]:
    """Yield help text as roff. A paragraph that click would not rewrap keeps its lines."""
    for paragraph in inspect.cleandoc(text).partition("\f")[0].strip("\n").split("\n\n"):
        first, *rest = paragraph.split("\n")
        yield ".PP"
        if first.strip() == "\b":
            yield from (".nf", *map(escape, rest), ".fi")
        else:
            yield escape(" ".join(paragraph.split()))


def subcommands(context: click.Context) -> Iterator[click.Context]:
    """Yield a context for each command that the help of this one lists."""
    if isinstance(context.command, click.Group):
        for name in context.command.list_commands(context):
            command = context.command.get_command(context, name)
            if command and not command.hidden:
                yield click.Context(command, parent=context, info_name=name)


def page_name(context: click.Context) -> str:
    """Return the name of a command's man page, such as `rdexfer-archive-restore`."""
    return f"{page_name(context.parent)}-{context.info_name}" if context.parent else "rdexfer"


def reference(context: click.Context) -> str:
    return rf"\fB{escape(page_name(context))}\fR(1)"


def summary(context: click.Context) -> str:
    return escape(context.command.get_short_help_str(limit=200))


def page(context: click.Context) -> Iterator[str]:
    """Yield the lines of a command's man page."""
    command = context.command
    yield f'.TH "{escape(page_name(context).upper())}" 1 "" "rdexfer {__version__}" "rdexfer manual"'
    yield from (".nh", ".ad l", ".SH NAME", rf"{escape(page_name(context))} \- {summary(context)}")
    usage = " ".join(command.collect_usage_pieces(context))
    yield from (".SH SYNOPSIS", rf"\fB{escape(context.command_path)}\fR {escape(usage)}")
    yield from (".SH DESCRIPTION", *paragraphs(command.help or ""))
    yield ".SH OPTIONS"
    for parameter in command.get_params(context):
        record = parameter.get_help_record(context)
        if record and (record[1] or isinstance(parameter, click.Option)):
            yield from (".TP", rf"\fB{escape(record[0])}\fR", escape(" ".join(record[1].split())) or r"\&")
    if children := list(subcommands(context)):
        yield ".SH COMMANDS"
        for child in children:
            yield from (".TP", reference(child), summary(child))
    if command.epilog:
        yield from (".SH NOTES", *paragraphs(command.epilog))
    yield ".SH SEE ALSO"
    if context.parent:
        yield reference(context.parent) + ","
    yield "/usr/share/doc/rdexfer/README.md"


def files(context: click.Context) -> Iterator[tuple[str, str]]:
    """Yield the path and text of the man page of this command, and of each command below it."""
    yield f"man/man1/{page_name(context)}.1", "\n".join(page(context)) + "\n"
    for child in subcommands(context):
        yield from files(child)


def main(share: Path) -> None:
    texts = dict(files(click.Context(rdexfer, info_name="rdexfer", **rdexfer.context_settings)))
    for name, shell in COMPLETIONS.items():
        texts[name] = shell(rdexfer, {}, "rdexfer", "_RDEXFER_COMPLETE").source()
    for name, text in texts.items():
        (share / name).parent.mkdir(parents=True, exist_ok=True)
        (share / name).write_text(text)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
