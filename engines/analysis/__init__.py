"""Statistics on results."""
