"""Describes a side as it is configured now, for a new card after a change of keys."""

from dataclasses import replace
from pathlib import Path

from rdexfer.config import AgentConfig, Config, RegistryConfig
from rdexfer.errors import ConfigError
from rdexfer.provision import card as cards
from rdexfer.provision.card import Card
from rdexfer.provision.initial import IDENTITY_FILE
from rdexfer.provision.trust import Details
from rdexfer.transport.keys import load_private_key


def current_card(config: Config, folder: Path, given: Details) -> Card:
    """Return the side's card, still without its OpenPGP key.

    What neither `given` nor the configuration says is taken from the earlier card in `folder`.
    """
    try:
        earlier = cards.read(folder / f"{config.side}.card", config.openpgp)[0]
    except (FileNotFoundError, ConfigError):  # its key may have expired since, or been revoked
        earlier = Card(None, "")
    if isinstance(config, AgentConfig):
        card = _agent_card(config, earlier, given)
    else:
        card = _registry_card(config, folder, earlier, given)
    return replace(card, name=given.name or card.name)


def _agent_card(config: AgentConfig, earlier: Card, given: Details) -> Card:
    host_key, port = given.ssh_key, given.port or earlier.port
    if listener := config.listener:
        host_key, port = host_key or _public_line(listener.host_key_file), port or listener.port
    host = given.host or earlier.host
    return Card("agent", "", config.agent.name, host_key or earlier.ssh_key, (), host, port or 22)


def _registry_card(config: RegistryConfig, folder: Path, earlier: Card, given: Details) -> Card:
    if given.host or given.port:
        raise ConfigError("--host and --port describe an agent's server, and this is a registry")
    logins = {
        (each.identity_file, each.identity_passphrase_file)
        for each in config.destinations.values()
        if each.identity_file
    }
    if given.ssh_key:
        login_key: str | None = given.ssh_key
    elif len(logins) > 1:
        raise ConfigError("the destinations have different login keys; give the card's with --ssh-key")
    elif logins:
        login_key = _public_line(*logins.pop())
    else:
        login_key = _public_line(folder / IDENTITY_FILE) if (folder / IDENTITY_FILE).exists() else None
    name = given.name or earlier.name
    if name is None:
        raise ConfigError(f"{folder} has no valid card to take our name at the agent from; give --name")
    return Card("registry", "", name, login_key, config.tld_names or earlier.tlds)


def _public_line(private_key: Path, passphrase_file: Path | None = None) -> str:
    key = load_private_key(private_key, passphrase_file)
    return f"{key.get_name()} {key.get_base64()}"
