"""Ranks, signals and the watchdog."""
