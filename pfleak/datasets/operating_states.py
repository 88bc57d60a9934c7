"""One crude line in each state that a line may be in when it leaks."""

import math
from typing import Any

from pfleak.datasets.rig import sensor_tables
from pfleak.datasets.working_rig import WorkingRig
from pfleak.hydraulics.simulator.simulate import Simulation
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import HOUR
from pfleak.settings import require_choice, require_number

_LENGTH, _FLOW, _USUAL_HEAD = 52_000, 0.17, 200.0
_CRUDE = WorkingRig(
    pipeline=Pipeline(
        name="crude",
        pipe={
            "length": _LENGTH,
            "diameter": 0.4,
            "roughness": 6e-5,
            "wave_speed": 1100,
            "elevation": [[0, 60], [19_000, 95], [37_000, 70], [_LENGTH, 85]],
        },
        fluid={"density": 860, "kinematic_viscosity": 9e-6},
        sensors=sensor_tables([0, 16_000, 35_000, _LENGTH], "bar", [0, _LENGTH], "m3/h"),
    ),
    flow=_FLOW,
    head=90,
    duration=2000,
    sample_rate=1,
    head_noise=0.2,
    flow_noise=4e-4,
    reaches=104,
    opening_time=(1, 6),
)
_STOP, _RESTART = [[300, 1], [400, 0]], [[1100, 0], [1200, 1]]


def _ends(speed: list[list[int]], opening: list[list[int]] | None = None) -> dict[str, Any]:
    pump = {"type": "pump", "flow": _FLOW, "margin": _CRUDE.head, "wander": 3e-4, "speed": speed}
    return {"inlet": pump, "outlet": {"type": "valve", "opening": opening or 1}}


# By state: when the leak opens and for how long it goes on opening, and the arguments of `simulate`.
_STATES: dict[str, tuple[float, float, dict[str, Any]]] = {
    "flowing": (900, 3, {}),
    "stopping": (340, 3, _ends([[330, 1], [430, 0]], _STOP) | {"duration": 3000}),
    "shut in": (
        5000,
        3,
        _ends([[330, 1], [430, 0]], _STOP)
        | {"duration": 7000, "temperature": {"inlet": "22 degC", "ground": "18 degC", "cooling_time": "2 d"}},
    ),
    "starting": (
        1150,
        3,
        _ends([[330, 1], [430, 0], [1070, 0], [1170, 1]], _STOP + _RESTART) | {"duration": 2600},
    ),
    "rupture": (900, 1, _ends([[1080, 1], [1100, 0]]) | {"cavities": True}),
    "seep": (10 * HOUR, 8 * HOUR, {"duration": 30 * HOUR, "sample_rate": 1 / 30, "reaches": 26}),
}
STATES = tuple(_STATES)


def in_state(state: str, seed: int = 0, *, share: float = 0.05, **settings: Any) -> Simulation:
    """A record of a 52 km crude line that springs a leak in one of `STATES`.

    Args:
        state: In "rupture" the pump trips three minutes after the leak. A "seep" grows for eight hours.
        seed: Chooses the leak's position, and the line's and the sensors' errors.
        share: Of the usual flow, which the hole would pass under 200 m of pressure head; 0 gives no leak.
        **settings: Passed to `Rig.simulate`, such as `sensors`.
    """
    require_choice("state", state, STATES)
    require_number("share", share, 0, 10)
    onset, opening_time, running = _STATES[state]
    # Successive multiples of the golden ratio spread evenly over the line.
    position = _LENGTH * (0.08 + 0.84 * (seed * (math.sqrt(5) - 1) / 2 % 1))
    hole = {"position": position, "orifice_coefficient": share * _FLOW / math.sqrt(_USUAL_HEAD)}
    leaks = [hole | {"onset": onset, "opening_time": opening_time}] * (share > 0)
    arguments: dict[str, Any] = running | {"leaks": leaks} | settings
    return _CRUDE.simulate(seed, **arguments)
