"""Rows dated years away from the rest, as a logger writes them before its clock is set."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Bools
from pfleak.records.clock import moment_at
from pfleak.records.dates import DAY, MICROSECONDS
from pfleak.records.request import Request
from pfleak.records.samples import Samples

STRAY_ROWS = "Rows dropped for a date far from all the others"
# A wrong year is at least this far off, and a tag's last change before an export seldom is.
_FAR = 300 * DAY * MICROSECONDS
_MOST_STRAYS = 0.02
_MOST_IN_A_SPELL = 100
_LEAST_ROWS = 5


def strays(ticks: ArrayLike, rows: ArrayLike = 1) -> Bools:
    """Which of these instants, each standing for so many `rows`, are a few that lie far from the others.

    >>> strays(np.array([0, 25, 25, 25, 25, 25]) * 365 * DAY * MICROSECONDS).nonzero()
    (array([0]),)
    """
    ticks = np.asarray(ticks, float)
    found = np.zeros(len(ticks), bool)
    if not len(ticks) or ticks.max() - ticks.min() < _FAR:
        return found
    order = np.argsort(ticks)
    spell = np.concatenate([[0], np.cumsum(np.diff(ticks[order]) > _FAR)])
    sizes = np.bincount(spell, np.broadcast_to(rows, ticks.shape)[order])
    if sizes.max() >= _LEAST_ROWS:
        # A spell that could be scanned on its own is a campaign, however long the others are.
        found[order] = (sizes <= np.clip(_MOST_STRAYS * sizes.max(), 1, _MOST_IN_A_SPELL))[spell]
    return found


def stray_example(ticks: float, source: str) -> str:
    return f"{moment_at(ticks):%Y-%m-%d %H:%M:%S} in {source}"


def without_stray_pieces(pieces: Sequence[Samples], request: Request) -> list[Samples]:
    """Strays that are a file or a block by themselves, and so had no rows to be compared with."""
    if len(pieces) == 1 or any(piece.origin is None for piece in pieces):
        return list(pieces)
    firsts = [(piece.origin or 0.0) + piece.time[0] * MICROSECONDS for piece in pieces]
    kept = []
    for piece, first, stray in zip(
        pieces, firsts, strays(firsts, [len(p.time) for p in pieces]), strict=True
    ):
        if stray:
            request.tally(STRAY_ROWS, len(piece.time), stray_example(first, piece.source))
        else:
            kept.append(piece)
    return kept
