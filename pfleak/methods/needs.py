"""Which sensors each method needs, and the error when one is missing."""

from collections.abc import Sequence
from typing import NamedTuple

from pfleak.errors import MethodError
from pfleak.signals.traces import Trace


class Need(NamedTuple):
    """The fewest places with a pressure, with a flow, and of the two counted together."""

    pressures: int
    flows: int
    together: int
    in_words: str


_BOTH_ENDS = "a pressure sensor and a flow meter at each end"
NEEDS = {
    "pf": Need(0, 0, 2, "pressure or flow sensors at two places"),
    "sir": Need(3, 2, 5, f"{_BOTH_ENDS}, and a pressure sensor between them"),
    "ekf": Need(2, 2, 4, _BOTH_ENDS),
    "npw": Need(2, 0, 2, "two pressure sensors"),
    "wavefront": Need(4, 0, 4, "four pressure sensors"),
    "gradient": Need(2, 0, 4, "four pressure sensors, or fewer with flow meters at the ends"),
    "reflection": Need(1, 0, 1, "a pressure sensor at the closing valve"),
}


def require(method: str, traces: Sequence[Trace]) -> None:
    """Raise a MethodError, naming the methods that would work, when `method` lacks a sensor."""
    pressures, flows = (len({t.position for t in traces if t.kind == kind}) for kind in ("head", "flow"))
    working = [
        name
        for name, need in NEEDS.items()
        if pressures >= need.pressures and flows >= need.flows and pressures + flows >= need.together
    ]
    if len({trace.position for trace in traces}) < 2:
        working = [name for name in working if NEEDS[name].together < 2]
    if method not in working:
        remedy = (
            f"Methods that work with these: {', '.join(working)}." if working else "No method can use these."
        )
        raise MethodError(
            f"Method {method!r} needs {NEEDS[method].in_words}. The record has pressure at {pressures} "
            f"and flow at {flows} places. {remedy}"
        )
