"""The command `zone`."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rdexfer.cli import options
from rdexfer.cli.files import files_or_folders, force, print_sources
from rdexfer.errors import BadDeposit

if TYPE_CHECKING:
    from rdexfer.zone.comparison import ZoneComparison
    from rdexfer.zone.steps import ZoneResult

_PUBLISHING = click.Choice(["publish", "withhold"])
_NEED_OUT = ("apex_from", "name_servers", "hostmaster", "serial", "ttl", "single_soa")
_NEED_AGAINST = ("ignored", "listing")


def _name(text: str, option: str) -> str:
    from rdexfer.zone.records import absolute_name

    if name := absolute_name(text):
        return name
    raise click.BadParameter(f"{text!r} is not a full host name in ASCII", param_hint=option)


def _name_servers(values: Sequence[str]) -> dict[str, tuple[str, ...]]:
    from rdexfer.zone.records import address_data

    servers: dict[str, tuple[str, ...]] = {}
    for value in values:
        text, _, addresses = value.partition("=")
        name = _name(text, "--name-server")
        servers.setdefault(name, ())
        for address in filter(None, addresses.split(",")):
            if not (data := address_data(address.strip())):
                raise click.BadParameter(f"{address!r} is not an IP address", param_hint="--name-server")
            servers[name] += (data,)
    return servers


def _mailbox(text: str) -> str:
    """Return an e-mail address as the name that stands for it in an SOA record (RFC 1035 section 8)."""
    import dns.exception
    import dns.name

    local, at, domain = text.rpartition("@")
    if not at:
        return _name(text, "--hostmaster")
    try:
        parent = dns.name.from_text(_name(domain, "--hostmaster"))
        return dns.name.Name([local.encode("ascii"), *parent.labels]).to_text().lower()
    except (dns.exception.DNSException, UnicodeError):
        raise click.BadParameter(f"{text!r} is not an e-mail address", param_hint="--hostmaster") from None


def _check_usage(context: click.Context) -> None:
    """Refuse a command that has nothing to do, and options that would have no effect."""
    given = {name for name, value in context.params.items() if value not in (None, ()) and value is not False}
    if not given & {"out", "against"}:
        raise click.UsageError("give --out FILE to write the zone, --against ZONEFILE to compare it, or both")
    if {"against", "apex_from"} <= given:
        raise click.UsageError("--against gives the apex too; leave out --apex-from")
    if "listing" in given and context.params["listing"] == context.params["out"]:
        raise click.UsageError("--out and --listing name the same file")
    flags = {parameter.name: parameter.opts[0] for parameter in context.command.params}
    for needed, names in ("out", _NEED_OUT), ("against", _NEED_AGAINST):
        for name in names:
            if name in given and needed not in given:
                raise click.UsageError(f"{flags[name]} needs {flags[needed]}")


@click.command()
@files_or_folders
@click.option("--out", type=options.NEW_FILE, help="Write the zone to this new file.")
@click.option(
    "--against", type=options.FILE, metavar="ZONEFILE", help="Compare with this real zone, plain or gzipped."
)
@click.option(
    "--pending-delete",
    type=_PUBLISHING,
    default="withhold",
    show_default=True,
    help="What to do with a domain that has the status pendingDelete.",
)
@click.option(
    "--expired",
    type=_PUBLISHING,
    default="publish",
    show_default=True,
    help="What to do with a domain that expired before the watermark.",
)
@click.option(
    "--glue",
    type=click.Choice(["narrow", "wide"]),
    default="narrow",
    show_default=True,
    help="Give addresses to name servers in the domain that they serve, or to all below the TLD.",
)
@click.option(
    "--digest",
    "digests",
    type=click.Choice(["sha1", "sha256", "sha384"]),
    multiple=True,
    default=["sha256"],
    show_default=True,
    help="The digest of a DS record that is computed from a key. Repeat it for several.",
)
@click.option(
    "--apex-from", type=options.FILE, metavar="ZONEFILE", help="Take the apex and TTLs from this real zone."
)
@click.option(
    "--name-server",
    "name_servers",
    multiple=True,
    metavar="NAME[=ADDRESS,...]",
    help="A name server of the TLD itself. Repeat it for each, the primary first.",
)
@click.option("--hostmaster", metavar="E-MAIL", help="The contact in the SOA record.")
@click.option(
    "--serial", type=click.IntRange(0, 2**32 - 1), metavar="N", help="The serial in the SOA record."
)
@click.option("--ttl", type=click.IntRange(0, 2**31 - 1), metavar="SECONDS", help="The TTL of every record.")
@click.option("--single-soa", is_flag=True, help="Do not repeat the SOA record at the end. NSD needs this.")
@click.option(
    "--ignore", "ignored", multiple=True, metavar="NAME", help="Do not compare this name or those below it."
)
@click.option(
    "--limit",
    type=click.IntRange(0, 10**9),
    metavar="N",
    default=100,
    show_default=True,
    help="How many names of each kind to list.",
)
@click.option("--listing", type=options.NEW_FILE, help="Write all discrepancies to this new file.")
@click.option("--tld", type=options.TLD, help="For deposits that name none.")
@options.schemas
@options.object_keys
@force
@options.json_output
@click.pass_context
def zone(
    context: click.Context,
    sources: tuple[Path, ...],
    out: Path | None,
    against: Path | None,
    pending_delete: str,
    expired: str,
    glue: str,
    digests: tuple[str, ...],
    apex_from: Path | None,
    name_servers: tuple[str, ...],
    hostmaster: str | None,
    serial: int | None,
    ttl: int | None,
    single_soa: bool,
    ignored: tuple[str, ...],
    limit: int,
    listing: Path | None,
    tld: str | None,
    schemas: tuple[Path, ...],
    object_keys: dict[str, str],
    force: bool,
    as_json: bool,
) -> None:
    """Write the DNS zone that deposits imply, or compare it with the real one.

    Give a FULL, a FULL and its DIFFs or INCR, or a folder that has them. The exit status is 1 if there
    are discrepancies, or if a value that the zone needs is not valid.
    """
    from rdexfer.cli import output
    from rdexfer.scratch import scratch
    from rdexfer.verify import Options
    from rdexfer.zone.rows import ZonePolicy
    from rdexfer.zone.steps import ZoneRequest, make_zone
    from rdexfer.zone.writing import ApexOptions

    _check_usage(context)
    mailbox = None if hostmaster is None else _mailbox(hostmaster)
    request = ZoneRequest(
        out=out,
        real_zone=against or apex_from,
        compare=against is not None,
        listing=listing,
        ignored=tuple(_name(each, "--ignore") for each in ignored),
        limit=limit,
        policy=ZonePolicy(
            publish_pending_delete=pending_delete == "publish",
            publish_expired=expired == "publish",
            wide_glue=glue == "wide",
            digests=digests,
        ),
        apex=ApexOptions(_name_servers(name_servers), mailbox, serial, ttl, repeat_soa=not single_soa),
    )
    activity = "Comparing" if against else "Writing"
    with scratch(Path(tempfile.gettempdir())) as work, output.progress_bar(activity) as progress:
        chosen = Options(tld=tld, schemas=schemas, object_keys=object_keys, scratch=work)
        result = make_zone(sources, request, chosen, force=force, progress=progress)
    print_sources(result.chain, result.left_out)
    for warning in result.warnings:
        output.warn(f"warning: {warning}")
    if as_json:
        watermark = result.watermark.isoformat()
        output.print_json({"ok": result.ok, "out": out, **asdict(result), "watermark": watermark})
    else:
        _print_result(result, out)
    if not result.ok:
        raise SystemExit(BadDeposit.exit_status)


def _print_result(result: "ZoneResult", out: Path | None) -> None:
    from rdexfer.cli.output import say

    records = ", ".join(f"{count:,} {type}" for type, count in result.records.items())
    say(f"Deposit: {result.tld}, watermark {result.watermark.isoformat()}")
    say(f"Implied: {result.delegations:,} delegations, with {records}")
    if out:
        say(f"Written: {out}")
    if result.omitted:
        say(f"Values that cannot be used, and are left out: {result.omitted:,}")
        for omission in result.omissions:
            say(f"  {omission.name}  {omission.reason}: {omission.value}")
        if more := result.omitted - len(result.omissions):
            say(f"  and {more:,} more; raise --limit to see them")
    if result.comparison:
        _print_comparison(result.comparison)


def _print_comparison(comparison: "ZoneComparison") -> None:
    from rdexfer.cli.output import say
    from rdexfer.zone.comparison import KINDS

    say(f"Zone:    {comparison.zone_file}, SOA serial {comparison.serial}")
    for group in (each for each in comparison.kinds if each.total):
        title, suggestion = KINDS[group.kind]
        say()
        say(f"{title}: {group.total:,} ({_percent(group.share)}). This suggests {suggestion}.")
        for each in group.listed:
            details = [each.withheld] if each.withheld else []
            for side, records in ("deposit", each.only_in_deposit), ("zone", each.only_in_zone):
                if records:
                    details.append(f"only in the {side}: {', '.join(records)}")
            say(f"  {each.name}  {'; '.join(details)}")
        if more := group.total - len(group.listed):
            say(f"  and {more:,} more; --listing FILE writes them all")
    say()
    if comparison.differing:
        share = _percent(comparison.share)
        say(f"Discrepancies at {comparison.differing:,} of {comparison.names:,} names ({share})")
    else:
        say(f"No discrepancies in {comparison.names:,} names")


def _percent(share: float) -> str:
    return f"{share:.2%}" if share >= 0.0001 else "under 0.01%"


COMMANDS = (zone,)
