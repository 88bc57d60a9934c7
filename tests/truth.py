"""Judging what was found against a simulation's truth."""


def holds(found, truth, widest):
    """Whether the interval holds the truth, and is at most `widest` metres."""
    low, high = found.position_interval
    return low <= truth.position <= high <= low + widest
