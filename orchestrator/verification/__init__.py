"""Compares results with a reference, and holds the trials behind the bundled verifications."""
