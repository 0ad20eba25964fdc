"""A whole configuration file, and the rules that span its tables."""

import os
from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from rdexfer.config.sections import (
    AgentSettings,
    DaemonSettings,
    Depositor,
    Destination,
    Icann,
    LedgerSettings,
    Limits,
    Listener,
    Log,
    MailSettings,
    Metrics,
    OpenPgp,
    RegistrySettings,
    StoreSettings,
)
from rdexfer.config.tld import Tld
from rdexfer.config.values import Label, Section, TldName


class _Side(Section):
    """The tables that both sides have."""

    openpgp: OpenPgp
    defaults: Tld = Field(default_factory=Tld)
    tlds: dict[TldName, Tld] = Field(default_factory=dict)
    metrics: Metrics | None = None
    icann: Icann | None = None
    ledger: LedgerSettings = Field(default_factory=LedgerSettings)
    limits: Limits = Field(default_factory=Limits)
    log: Log = Field(default_factory=Log)

    @property
    def daemon(self) -> DaemonSettings:
        raise NotImplementedError

    @property
    def scratch_dir(self) -> Path:
        return self.daemon.scratch_dir or self.daemon.state_dir / "scratch"

    @property
    def audit_key_file(self) -> Path:
        # By default it is with the OpenPGP keys, to be backed up with them and outlive the state folder.
        return self.daemon.audit_key_file or self.openpgp.home / "rdexfer-audit.key"

    def tld(self, name: str | None) -> Tld:
        """Return the settings of a TLD, with [defaults] filled in."""
        own = self.tlds.get(name or "")
        if own is None:
            return self.defaults
        given = {key: getattr(own, key) for key in own.model_fields_set}
        return self.defaults.model_copy(
            update=given | {"severities": self.defaults.severities | own.severities}
        )

    def _refuse_keys(self, keys: set[str], owner: str) -> None:
        """Raise if a TLD's table has one of `keys`, which only the other side uses."""
        tables = {"defaults": self.defaults} | {f"tlds.{name}": tld for name, tld in self.tlds.items()}
        for table, tld in tables.items():
            if misplaced := keys & tld.model_fields_set:
                raise ValueError(f"{table}.{min(misplaced)}: only {owner} has this setting")


class RegistryConfig(_Side):
    """A registry's whole configuration."""

    registry: RegistrySettings
    destinations: dict[Label, Destination] = Field(default_factory=dict)

    @property
    def side(self) -> str:
        return "registry"

    @property
    def daemon(self) -> RegistrySettings:
        return self.registry

    @cached_property
    def tld_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.tlds))

    @property
    def made_thin_dir(self) -> Path:
        """The folder for the thin files that the daemon makes. They are sent like any other export."""
        return self.registry.state_dir / "thin"

    def destinations_of(self, tld: str, type: str) -> tuple[str, ...]:
        """Return the names of the destinations that get the TLD's deposits of this type."""
        settings = self.tld(tld)
        if type.startswith("thick"):  # such a file is for one registrar's successor, and is sealed by hand
            return ()
        return settings.thin_destinations if type == "thin" else settings.destinations

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        release = {"release_failures", "release_window_days", "release_full_days"}
        self._refuse_keys({"signers", "retention_days", *release}, "an agent")
        if self.ledger.url is not None:
            raise ValueError("ledger.url: only an agent can share its ledger")
        for name in self.tlds:
            tld = self.tld(name)
            for destination in (*tld.destinations, *tld.thin_destinations):
                if destination not in self.destinations:
                    raise ValueError(
                        f"tlds.{name}: there is no [destinations.{destination}]; `rdexfer trust` adds one"
                    )
            if not (tld.destinations or tld.thin_destinations):
                raise ValueError(f"tlds.{name}: name its destinations, or its deposits would go nowhere")
            if "thin_day" in self.tlds[name].model_fields_set and not tld.thin_destinations:
                raise ValueError(
                    f"tlds.{name}: thin_day needs thin_destinations, or its files would go nowhere"
                )
            if tld.thin_day and tld.thin_destinations and not tld.destinations:
                raise ValueError(f"tlds.{name}: thin_day needs destinations, whose exports it is made from")
        return self


class AgentConfig(_Side):
    """An escrow agent's whole configuration."""

    agent: AgentSettings
    depositors: dict[Label, Depositor] = Field(default_factory=dict)
    listener: Listener | None = None
    mail: MailSettings | None = None
    stores: dict[Label, StoreSettings] = Field(default_factory=dict)

    @property
    def side(self) -> str:
        return "agent"

    @property
    def daemon(self) -> AgentSettings:
        return self.agent

    @cached_property
    def depositor_of(self) -> dict[str, str]:
        """Map each TLD to the name of its depositor."""
        return {tld: name for name, depositor in self.depositors.items() for tld in depositor.tlds}

    @cached_property
    def tld_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.depositor_of))

    def receipt_readers(self, folder: Path) -> list[str]:
        """Return the names of the depositors whose receipts go to `folder`, under whatever path."""
        return self._receipt_folders.get(os.path.realpath(folder), [])

    @cached_property
    def _receipt_folders(self) -> dict[str, list[str]]:
        folders: dict[str, list[str]] = {}
        for name, depositor in self.depositors.items():
            folders.setdefault(os.path.realpath(depositor.receipts_path), []).append(name)
        return folders

    def signers_of(self, tld: str) -> tuple[str, ...]:
        """Return the fingerprints of the keys that may sign the TLD's deposits."""
        return self.tld(tld).signers or self.depositors[self.depositor_of[tld]].signers

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        self._refuse_keys({"destinations", "thin_destinations", "ignore_before", "thin_day"}, "a registry")
        if self.agent.archive_dir is None and not self.stores:
            raise ValueError("agent.archive_dir is missing, and there is no [stores.NAME] in its place")
        if self.agent.archive_dir is not None and "archive_dir" in self.stores:
            raise ValueError("stores.archive_dir: that name stands for agent.archive_dir; choose another")
        inboxes: dict[Path, str] = {}
        for name, depositor in self.depositors.items():
            if (other := inboxes.setdefault(depositor.inbox, name)) != name:
                raise ValueError(f"depositors.{name} and depositors.{other} have the same inbox")
            for tld in depositor.tlds:
                if (other := self.depositor_of[tld]) != name:
                    raise ValueError(f"depositors.{name} and depositors.{other} both have the TLD {tld}")
        for tld in self.tlds:
            if tld not in self.depositor_of:
                raise ValueError(f"tlds.{tld}: no depositor lists this TLD")
        return self


Config = RegistryConfig | AgentConfig
