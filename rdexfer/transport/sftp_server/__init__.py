"""The agent's built-in SFTP server."""
