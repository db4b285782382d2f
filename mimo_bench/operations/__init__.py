"""Counts a detector's real multiplications. docs/operations.md states the convention."""
