"""The SFTP client with which a registry reaches its escrow agent."""
