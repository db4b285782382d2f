"""Suites: the file, the search over SNR, and the ranking."""
