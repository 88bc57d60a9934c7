"""Learns a line from its leak-free operation: friction and zeros from calms, and the rest from manoeuvres."""
