"""From a config to a checked list of design points."""
