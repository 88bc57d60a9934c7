"""Room for labels: how wide a text is, and where several go so that none covers another."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from pfleak.report.wording import printable

FONT_SIZE, LINE_HEIGHT = 12, 17
_GAP = 8
_LONGEST = 150


class Label(NamedTuple):
    """A text whose middle is at `x`, for the thing at `anchor`."""

    text: str
    anchor: float
    x: float


def text_width(text: str) -> float:
    """No less than it takes in the usual sans-serif fonts, bold or not. The reader's font is not known."""

    def ems(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@%":
            return 1.1
        return 0.45 if letter in " .,:;iljI" else 0.72 if letter.isascii() and not letter.isupper() else 0.85

    return FONT_SIZE * sum(map(ems, text))


def shortened(text: str, width: float = _LONGEST) -> str:
    """Without its middle if it is too wide: tag names differ at their ends.

    >>> shortened("NORTH.STATION4.PT1041", 100)
    'NORT…1041'
    """
    text = short = printable(text)
    kept = min(len(text) // 2, int(width / FONT_SIZE) + 4)
    while text_width(short) > width and kept > 0:
        short, kept = f"{text[:kept]}…{text[-kept:]}", kept - 1
    return short


def spread(anchors: Sequence[float], widths: Sequence[float], low: float, high: float) -> list[float] | None:
    """The middles nearest to the rising `anchors` at which labels stand apart; None if they cannot all fit.

    >>> spread([50, 52], [20, 20], 0, 100)
    [37.0, 65.0]
    """
    room = np.add(widths, _GAP)
    if room.sum() > high - low:
        return None
    # Less the room of those before it, each label need only not lie left of its neighbour.
    before = np.cumsum(room) - room / 2
    starts = isotonic_regression(np.subtract(anchors, before)).x if len(room) else before
    return (np.clip(starts, low, high - room.sum()) + before).round(1).tolist()


def in_a_row(marks: Iterable[tuple[str, float]], low: float, high: float) -> list[Label] | None:
    """`spread` for texts with their anchors."""
    ordered = sorted(((shortened(text, 1.5 * _LONGEST), x) for text, x in marks), key=lambda mark: mark[1])
    middles = spread([x for _, x in ordered], [text_width(text) for text, _ in ordered], low, high)
    return None if middles is None else [Label(*mark, x) for mark, x in zip(ordered, middles, strict=True)]


class LabelPlacer:
    """Sets labels beside points of a map, each in the first place that is still free."""

    def __init__(self, width: float, height: float) -> None:
        self._size = width, height
        self._taken: list[tuple[float, float, float]] = []

    def reserve(self, x: float, y: float, width: float) -> None:
        """Keep labels off the line of text of that width, whose middle is at x, y."""
        self._taken.append((x, y, width))

    def place(self, text: str, x: float, y: float, above: float = LINE_HEIGHT) -> tuple[float, float] | None:
        """The middle of a label for the point x, y; None if there is no room beside it."""
        width = text_width(text)
        side, inside = width / 2 + _GAP + 4, float(np.clip(x, width / 2, self._size[0] - width / 2))
        for u, v in ((inside, y - above), (inside, y + LINE_HEIGHT), (x + side, y), (x - side, y)):
            clear = all(abs(u - a) > (width + w) / 2 or abs(v - b) >= LINE_HEIGHT for a, b, w in self._taken)
            if clear and width / 2 <= u <= self._size[0] - width / 2:
                self.reserve(u, v, width)
                return round(u, 1), round(v, 1)
        return None
