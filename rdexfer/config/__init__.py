"""The TOML configuration of either side. docs/settings.md lists the keys."""

from rdexfer.config.loading import load, load_agent, load_registry
from rdexfer.config.sections import (
    Depositor,
    Destination,
    Icann,
    Limits,
    Listener,
    MailSettings,
    OpenPgp,
    StoreSettings,
)
from rdexfer.config.sides import AgentConfig, Config, RegistryConfig
from rdexfer.config.tld import RstInputs, Tld
from rdexfer.config.values import read_secret

__all__ = [
    "AgentConfig",
    "Config",
    "Depositor",
    "Destination",
    "Icann",
    "Limits",
    "Listener",
    "MailSettings",
    "OpenPgp",
    "RegistryConfig",
    "RstInputs",
    "StoreSettings",
    "Tld",
    "load",
    "load_agent",
    "load_registry",
    "read_secret",
]
