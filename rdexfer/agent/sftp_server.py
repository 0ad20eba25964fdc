"""Keeps the built-in SFTP listener in step with the configuration."""

from rdexfer.config import AgentConfig, Listener
from rdexfer.transport.keys import load_host_keys
from rdexfer.transport.sftp_server.listener import SftpListener


class Listening:
    """Starts, updates and stops the built-in SFTP listener."""

    def __init__(self) -> None:
        self._settings: Listener | None = None
        self._listener: SftpListener | None = None

    def configure(self, config: AgentConfig) -> None:
        """Apply a configuration. Uploads in progress go on, unless [listener] itself has changed."""
        if config.listener != self._settings:
            if config.listener is not None:  # so that a refused reload ends no upload
                load_host_keys(config.listener.host_key_files)
            self.close()
        if self._listener is not None:
            self._listener.update(config.depositors)
        elif config.listener is not None:
            listener = SftpListener(config.listener, config.depositors)
            listener.start()
            self._settings, self._listener = config.listener, listener

    def close(self) -> None:
        if self._listener is not None:
            self._listener.stop()
        self._settings = self._listener = None
