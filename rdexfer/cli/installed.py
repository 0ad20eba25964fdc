"""Finds the configuration of a side that is installed as a service on this host."""

import os
from pathlib import Path

from rdexfer.errors import ConfigError

VARIABLE = "RDEXFER_CONFIG"
SIDES = ("agent", "registry")
# These two are as in systemd/.
SERVICE_ROOT = Path("/var/lib/rdexfer")
CREDENTIAL_STORE = Path("/etc/credstore")


def folder_of(side: str) -> Path:
    """Return the standard folder of a side."""
    return SERVICE_ROOT / side


def config_of(side: str) -> Path:
    """Return the configuration file that a side's unit reads."""
    return folder_of(side) / f"{side}.toml"


def side_holding(path: Path) -> str | None:
    """Return the side whose standard folder has `path`, if there is one."""
    # The service can put a link in its folder, so the path counts as written and as resolved.
    for place in (
        os.path.abspath(path),
        Path(os.path.realpath(path.parent), path.name),
        os.path.realpath(path),
    ):
        for side in SIDES:
            if Path(place).is_relative_to(folder_of(side)):
                return side
    return None


def installed_sides() -> list[str]:
    """Return the sides that have a configuration in their standard folder."""
    return [side for side in SIDES if os.path.exists(config_of(side))]


def default_config(side: str | None) -> tuple[Path, bool]:
    """Return the file to use without --config, and whether the operator might expect another.

    `side` is the side that the command belongs to, or None if it serves both.
    """
    sides = installed_sides()
    if named := os.environ.get(VARIABLE):
        path = Path(named)
    else:
        path = config_of(_only_side([each for each in sides if side in (None, each)], side))
    others = [*map(config_of, sides), *(Path(f"{each}.toml") for each in SIDES)]
    found = {os.path.realpath(other) for other in others if os.path.exists(other)}
    return path, bool(found - {os.path.realpath(path)})


def _only_side(candidates: list[str], wanted: str | None) -> str:
    """Return the one candidate, or raise an error that says how to name a configuration."""
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        choices = " or ".join(f"--config {config_of(side)}" for side in candidates)
        raise ConfigError(f"both sides are installed on this host; give {choices}, or set {VARIABLE}")
    searched = [wanted] if wanted else SIDES
    for folder in map(folder_of, searched):
        if os.path.isdir(folder) and not os.access(folder, os.X_OK):
            raise ConfigError(f"this user cannot look into {folder}; run this as root, or give --config FILE")
    raise ConfigError(
        f"there is no {' or '.join(str(config_of(side)) for side in searched)}; "
        f"give --config FILE, set {VARIABLE}, or run `rdexfer init` first"
    )
