"""The settings for what a line carries: its batches, and its temperature."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from pfleak.arrays import Floats
from pfleak.errors import SettingError, suggestion
from pfleak.hydraulics.simulator.schedules import Points, schedule, smooth_step
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.tables import Metres, Seconds, TomlTable, quantity
from pfleak.pipeline.units import to_si
from pfleak.pipeline.validation import validated

_USUAL_MIXING = 0.01  # of the length: the order of a turbulent interface at the end of a products line
_LIQUID_RANGE = 200.0, 500.0  # K; a number outside was meant as °C or °F

Sequenced = tuple[tuple[float, str], ...]


def _sequenced(given: Any, si_unit: str, start: str) -> Sequenced:
    if isinstance(given, str):
        return ((0.0, given),)
    pairs = given if isinstance(given, list | tuple) else ()
    if not pairs or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise ValueError(f"give a product's name, or a list of [{start}, name] pairs")
    found = tuple((to_si(at, si_unit), str(name)) for at, name in pairs)
    if found[0][0] < 0 or (np.diff([at for at, _ in found]) <= 0).any():
        raise ValueError(f"list the [{start}, name] pairs by increasing {start}, from 0 up")
    return found


class Batches(TomlTable):
    """Where each product starts in the line, and when each starts to enter it."""

    fill: Annotated[Sequenced, BeforeValidator(partial(_sequenced, si_unit="m", start="position"))] = ()
    entering: Annotated[Sequenced, BeforeValidator(partial(_sequenced, si_unit="s", start="time"))] = ()
    mixing_length: Annotated[Metres, Field(gt=0)] | None = None

    def mixing(self, pipeline: Pipeline) -> float:
        """The length of an interface, m."""
        return self.mixing_length or _USUAL_MIXING * pipeline.length


class Temperature(TomlTable):
    """The liquid enters at `inlet`, and relaxes exponentially to the `ground`."""

    inlet: Annotated[Points, schedule("K")] | None = None
    ground: Annotated[float, quantity("K")] = STANDARD_TEMPERATURE
    cooling_length: Annotated[Metres, Field(gt=0)] | None = None
    cooling_time: Annotated[Seconds, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if self.cooling_length and self.cooling_time:
            raise ValueError("give only one of cooling_length and cooling_time")
        for value in (self.ground, *(value for _, value in self.inlet or ())):
            if not _LIQUID_RANGE[0] < value < _LIQUID_RANGE[1]:
                raise ValueError(f'{value:g} K is out of range. A bare number is in kelvin: write "20 degC"')
        return self


def parse_batches(table: Any, pipeline: Pipeline) -> Batches | None:
    """The setting, checked against the line's products; None if there is none."""
    if table is None:
        return None
    if not pipeline.products:
        raise SettingError("batches: the pipeline has no products. Add a [[product]] table for each.")
    batches = validated(Batches, table, "batches", SettingError)
    names = [product.name for product in pipeline.products]
    for key, pairs in (("fill", batches.fill), ("entering", batches.entering)):
        for name in (name for _, name in pairs if name not in names):
            raise SettingError(
                f"batches, {key}: the pipeline has no product {name!r}. {suggestion(name, names)}"
            )
    if batches.fill and (batches.fill[0][0] > 0 or batches.fill[-1][0] >= pipeline.length):
        raise SettingError(
            "batches, fill: each position is where a product starts. Give 0 for the first, "
            f"and less than {pipeline.length:g} m for the last."
        )
    return batches


def blend(
    pipeline: Pipeline, pairs: Sequenced, before: Floats, width: float
) -> Callable[[ArrayLike], Floats]:
    """Volume fractions (product, point) along a sequence of products that follows the fractions `before`.

    Each interface is a smooth step of this `width`, centred on its start. One at 0 is sharp.
    """
    names = [product.name for product in pipeline.products]
    pure = np.eye(len(before))[[names.index(name) for _, name in pairs]]
    changes = np.diff(np.vstack([before, pure]), axis=0).T
    starts = np.array([start or -np.inf for start, _ in pairs])[:, None]
    return lambda at: before[:, None] + changes @ smooth_step(0.5 + (np.asarray(at) - starts) / width)
