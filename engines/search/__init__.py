"""Searches for the best design. Each is repeatable, so running it again over stored results resumes it."""
