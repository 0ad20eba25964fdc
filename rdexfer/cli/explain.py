"""The command `explain`."""

import re
import shutil
import textwrap

import click

from rdexfer.errors import ConfigError


@click.command()
@click.argument("name", metavar="CODE")
def explain(name: str) -> None:
    """Say what a finding means and what to do about it.

    CODE is a finding's code, in any case and with or without RDE_, or its number in a notice to ICANN.
    """
    from rdexfer.model import explanations

    code = explanations.find_code(name)
    if code is None:
        if alert := _find_alert(name):
            entry = f"docs/runbook.md#{alert.lower()}"
            raise ConfigError(f"{alert} is an alert, not a finding code; see {entry}")
        similar = [f"  {each}" for each in explanations.similar_names(name)]
        advice = ["Did you mean one of these?", *similar] if similar else ["docs/findings.md lists them all."]
        raise ConfigError("\n".join([f"{name!r} is not a finding code.", *advice]))
    text = explanations.explanation_of(code)
    changeable = "a TLD's `severities` can change it" if code.adjustable else "it cannot be changed"
    click.secho(code.name, bold=True)
    _print_field("Meaning", f"{text.cause}.")
    _print_field("What to do", f"{text.remedy}.")
    _print_field("Severity", f"{code.severity}; {changeable}.")
    _print_field("ICANN", f"Result code {code.result_code} in a notice.")
    if case := (code.rst_alias or code).rst_case:
        alias = f", as {code.rst_alias.name}" if code.rst_alias else ""
        stricter = f" {text.under_profile}." if text.under_profile else ""
        _print_field("icann-rst", f"Under this profile it fails case rde-{case:02}{alias}.{stricter}")


def _find_alert(name: str) -> str | None:
    """Return the alert with this name in the runbook. `status` prints the name in brackets."""
    from rdexfer.resources import resource_dir

    runbook = (resource_dir("docs") / "runbook.md").read_text(encoding="utf-8")
    alerts = {alert.lower(): alert for alert in re.findall(r"(?m)^## (Rdexfer\w+)$", runbook)}
    return alerts.get(name.strip("[] ").lower())


def _print_field(label: str, markdown: str) -> None:
    """Print a labelled paragraph. A link to the manual becomes its text and the page's name."""
    text = re.sub(r"\[([^]]+)]\(([^)#]+)[^)]*\)", r"\1 (docs/\2)", markdown)
    start = f"  {label + ':':12}"
    width = max(40, min(100, shutil.get_terminal_size().columns))
    lines = textwrap.wrap(text, width - len(start), break_long_words=False, break_on_hyphens=False)
    click.echo(start + ("\n" + " " * len(start)).join(lines))


COMMANDS = (explain,)
