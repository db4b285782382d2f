"""Measures rare errors by splitting. docs/statistics.md states the method and its limits."""
