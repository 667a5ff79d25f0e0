"""Engines that expand a step model's tree of outcomes."""
