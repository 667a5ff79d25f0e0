"""Engines in which one stream of events or lifetimes drives many designs."""
