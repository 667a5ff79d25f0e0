"""The results folder, and the views of it."""
