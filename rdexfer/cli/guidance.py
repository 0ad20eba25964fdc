"""The layout of `--help`: commands in groups, examples, and suggestions for a command that does not exist."""

from collections.abc import Iterator

import click

# Each top-level command is in one group. One that is left out shows under "Other commands" and fails a test.
GROUPS = {
    "Trying it out": ("demo", "sample"),
    "Anyone with deposit files": ("verify", "explain", "rebuild", "compare", "zone", "thin"),
    "Setting up either side": ("init", "trust", "new-key", "card", "check", "backup", "recover"),
    "The registry": ("registry", "seal"),
    "The escrow agent": ("agent", "archive", "open", "report"),
    "Running either side": ("status", "dismiss", "reload", "audit"),
}

# For a command's path, each example's purpose and arguments. A test parses them all.
EXAMPLES: dict[str, dict[str, str]] = {
    "": {
        "Watch both sides work on this machine": "demo",
        "Check a deposit": "verify example_2024-01-07_full.xml",
        "Look up a finding": "explain RDE_OBJECT_COUNT_MISMATCH",
        "See what needs attention": "status",
        "Show a command's options and examples": "archive restore --help",
    },
    "sample": {"Write a FULL and six DIFFs": "sample example --days 7 --out export"},
    "verify": {
        "Check a FULL and its DIFFs as one chain": "verify export/*.xml",
        "Check a sealed deposit": "verify example_2024-01-07_full_S1_R0.ryde",
        "Rehearse ICANN's acceptance tests": "verify full.xml --profile icann-rst",
    },
    "explain": {"By name": "explain chain_broken", "By the result code in a notice to ICANN": "explain 4026"},
    "rebuild": {
        "Replay the deposits in a folder": "rebuild export --out rebuilt",
        "Convert a FULL to the CSV model": "rebuild full.xml --model csv --out converted",
    },
    "compare": {"Compare a FULL with the chain before it": "compare last-week/ full.xml"},
    "zone": {"Compare the deposits with the published zone": "zone export --against example.zone.gz"},
    "thin": {
        "Make the thin file": "thin export --out brda",
        "Make one registrar's thick file": "thin export --registrar 9999 --out thick",
    },
    "init registry": {"Set up a registry for one TLD": "init registry my-registry --tld example"},
    "init agent": {
        "Use the built-in SFTP server": "init agent my-agent --listen 0.0.0.0 --host escrow.example"
    },
    "trust": {"At the registry, import the agent's card": "trust agent.card"},
    "check": {"Check the keys, folders and servers": "check"},
    "backup": {"Encrypt a backup to a key": "backup --to FINGERPRINT --out backup.tar.gpg"},
    "seal": {"Seal a deposit by hand": "seal full.xml --out sealed"},
    "open": {"Unpack a deposit": "open example_2024-01-07_full_S1_R0.ryde --out opened"},
    "registry run": {
        "List what would be sent": "registry run --dry-run",
        "Send what is due, and exit": "registry run --once",
    },
    "registry resend": {"Send one day again": "registry resend example 2024-01-07"},
    "agent run": {"Receive what has arrived, and exit": "agent run --once"},
    "archive restore": {
        "Restore a TLD as of a day": "archive restore example --at 2024-01-09 --out restored"
    },
    "archive scrub": {"Also verify signatures and decrypt": "archive scrub --deep"},
    "archive release": {"Release a TLD": "archive release example --beneficiary FINGERPRINT --out release"},
    "report": {"Write one month": "report --depositor example --month 2024-01 --out jan.html"},
    "status": {
        "Show one TLD's last 30 days": "status --tld example --days 30",
        "Run as a Nagios or Icinga check": "status --nagios",
    },
}

# What other programs call our commands.
_SYNONYMS = {
    "version": ["--version"],
    "help": ["--help"],
    "validate": ["verify"],
    "diff": ["compare"],
    "convert": ["rebuild --model"],
    "encrypt": ["seal"],
    "decrypt": ["open"],
    "send": ["registry run"],
    "receive": ["agent run"],
    "start": ["registry run", "agent run"],
    "setup": ["init"],
    "ls": ["archive list"],
}


def walk(command: click.Command, path: str = "") -> Iterator[tuple[str, click.Command]]:
    """Yield `command` and every command below it, each with its path, such as "archive restore"."""
    yield path, command
    if isinstance(command, click.Group):
        for name, subcommand in command.commands.items():
            yield from walk(subcommand, f"{path} {name}".strip())


def add_examples(root: click.Group) -> None:
    """Put the examples at the end of each command's help."""
    for path, command in walk(root):
        if examples := EXAMPLES.get(path):
            lines = (f"  # {purpose}\n  rdexfer {arguments}" for purpose, arguments in examples.items())
            command.epilog = "\b\nExamples:\n" + "\n".join(lines)  # click does not rewrap after \b


class RootGroup(click.Group):
    """The top-level command. It lists the others by who uses them, and suggests one after a typo."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        grouped = {name for names in GROUPS.values() for name in names}
        others = tuple(name for name in self.commands if name not in grouped)
        width = max(map(len, self.commands))
        for title, names in (GROUPS | {"Other commands": others}).items():
            if rows := [(name.ljust(width), _summary(self.commands[name])) for name in names]:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        command: click.Command = self
        for position, word in enumerate(args):
            if ctx.resilient_parsing or not isinstance(command, click.Group) or word.startswith("-"):
                break
            if word not in command.commands:
                message = f"No such command {' '.join(args[: position + 1])!r}."
                if meant := self._suggestions(args[:position], word.lower(), args[position + 1 :]):
                    message += f" Did you mean {' or '.join(f'`rdexfer {each}`' for each in meant)}?"
                raise click.UsageError(message, ctx)
            command = command.commands[word]
        return super().resolve_command(ctx, args)

    def _suggestions(self, before: list[str], word: str, after: list[str]) -> list[str]:
        """Return the commands that may have been meant by `word`, which is between `before` and `after`."""
        from difflib import get_close_matches

        paths = [path for path, _ in walk(self) if path]
        if word == "help" and (topic := " ".join([*before, *after])) in paths:
            return [f"{topic} --help"]
        meanings = {synonym: list(commands) for synonym, commands in _SYNONYMS.items()}
        for path in paths:
            meanings.setdefault(path.split()[-1], []).append(path)
        nearest = get_close_matches(word, meanings, n=1, cutoff=0.7)
        found = meanings[nearest[0]] if nearest else []
        in_same_group = [path for path in found if before and path.split()[:-1] == before]
        return in_same_group or found


def _summary(command: click.Command) -> str:
    """Return the first sentence of a command's help, and its subcommands if it has any."""
    sentence = command.get_short_help_str(limit=200)
    if isinstance(command, click.Group):
        return f"{sentence} Commands: {', '.join(command.commands)}."
    return sentence
