"""Ties each store to its ledger."""

from rdexfer import config
from rdexfer.archive.stores import Store, open_store
from rdexfer.context import AgentContext


def store_settings(agent: config.AgentConfig) -> dict[str, config.StoreSettings]:
    """Return the settings of each store by its name. `archive_dir` is a store of that name."""
    folder = agent.agent.archive_dir
    return ({"archive_dir": config.StoreSettings(folder=folder)} if folder else {}) | agent.stores


def open_stores(context: AgentContext) -> list[Store]:
    """Return every configured store."""
    return [open_store(*named) for named in store_settings(context.config).items()]
