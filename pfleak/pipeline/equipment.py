"""What stands along the line and at its ends, and on which side of it each sensor is."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from pfleak.errors import PipelineError, suggestion
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.tables import Metres, TomlTable

Name = Annotated[str, Field(min_length=1)]


class End(TomlTable):
    """The inlet or the outlet. One that is `shut` is closed throughout, so it needs no meter."""

    shut: StrictBool = False


class Station(TomlTable):
    """A pump or valve in the line. The flow is the same on its two sides, and the pressure is not."""

    name: Name
    kind: Literal["pump", "valve"]
    position: Metres


class Branch(TomlTable):
    """A delivery or an injection. The pressure is the same on its two sides, and the flow is not."""

    name: Name
    position: Metres


def attached(
    sensor: Sensor, stations: Sequence[Station], branches: Sequence[Branch], slack: float, place: str
) -> Sensor:
    """The sensor, moved onto the station or branch that it names or flanks, if within `slack` metres."""
    if sensor.branch is not None:
        return sensor.model_copy(update={"position": _branch_of(sensor, branches, slack, place).position})
    if sensor.side:
        equipment: list[Station | Branch] = [*stations, *branches]
        nearest = min(equipment, key=lambda each: abs(each.position - sensor.position), default=None)
        if nearest is None or abs(nearest.position - sensor.position) > slack:
            hint = f" The nearest is {nearest.name!r}, at {nearest.position:g} m." if nearest else ""
            raise PipelineError(
                f"{place}, side: no station or branch stands at {sensor.position:g} m, where "
                f"{sensor.column!r} is.{hint} Add its [[station]] or [[branch]], or remove side."
            )
        return sensor.model_copy(update={"position": nearest.position})
    dividing: dict[str, Sequence[Station | Branch]] = {
        "pressure": stations,
        "head": stations,
        "flow": branches,
    }
    for each in dividing.get(sensor.measures, ()):
        if math.isclose(each.position, sensor.position, abs_tol=1e-3 * slack):
            raise PipelineError(
                f"{place}, side: {sensor.column!r} is at {each.name!r}, where the {sensor.measures} differs "
                'from one side to the other. Add side = "upstream" or "downstream".'
            )
    return sensor


def _branch_of(sensor: Sensor, branches: Sequence[Branch], slack: float, place: str) -> Branch:
    named = {branch.name: branch for branch in branches}
    if sensor.branch not in named:
        advice = suggestion(str(sensor.branch), named) if named else "Add a [[branch]] table for it."
        raise PipelineError(f"{place}, branch: {sensor.branch!r} is not a branch of this line. {advice}")
    branch = named[sensor.branch]
    if abs(sensor.position - branch.position) > slack:
        raise PipelineError(
            f"{place}, position: {sensor.column!r} is on {branch.name!r}, at {branch.position:g} m. "
            "Remove its position."
        )
    return branch
