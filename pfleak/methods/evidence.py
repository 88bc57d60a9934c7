"""What a method saw, as plain data: it is saved with the result and drawn by `Result.plot`."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pfleak.arrays import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """Points to draw. Series with the same label share a colour and one legend entry.

    `samples` are faint dots for readings, `line` is a model or an estimate, `dashed` a reference,
    and `markers` a few bold points. NaN breaks a line.
    """

    label: str
    x: Floats
    y: Floats
    style: Literal["line", "dashed", "samples", "markers"] = "line"

    def __post_init__(self) -> None:
        for name in ("x", "y"):
            array = np.array(getattr(self, name), float, ndmin=1)
            array.flags.writeable = False
            vars(self)[name] = array


@dataclass(frozen=True, eq=False)
class Panel:
    """One chart. `marks` are labelled vertical lines, and `band` shades a range of x."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    marks: tuple[tuple[str, float], ...] = ()
    band: tuple[float, float] | None = None
