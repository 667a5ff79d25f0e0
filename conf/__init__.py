"""The Hydra config tree; it installs as `orchestrator.conf`."""
