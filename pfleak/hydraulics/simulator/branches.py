"""Deliveries, which answer to the pressure like an orifice, and injections, which do not."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.hydraulics.simulator.scenario import named_tables
from pfleak.hydraulics.simulator.schedules import Ratios, value_at
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.tables import TomlTable, quantity
from pfleak.pipeline.validation import validated

_USUAL_SHARE = 0.1
_MOST_BY_DEFAULT = 0.5  # of the flow, for all branches together, so that any number leave the line running


class BranchSetting(TomlTable):
    """A branch's flow at opening 1, positive out of the line: in m³/s, or as a share of what is fed."""

    flow: Annotated[float, quantity("m3/s")] | None = None
    share: Annotated[float, Field(ge=-10, le=1)] | None = None
    opening: Ratios = ((0.0, 1.0),)

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if self.flow is not None and self.share is not None:
            raise ValueError("give only one of flow and share")
        return self


class Branches:
    """The line's branches. Each takes `flows` + `shares` × the flow that is fed, at the duty."""

    def __init__(self, tables: Any, pipeline: Pipeline) -> None:
        self._names = [branch.name for branch in pipeline.branches]
        given = named_tables(tables, "branches", "branch", self._names)
        self._settings = [
            validated(BranchSetting, table, f"branches, {name}", SettingError)
            for name, table in zip(self._names, given, strict=True)
        ]
        usual = min(_USUAL_SHARE, _MOST_BY_DEFAULT / max(len(given), 1))
        self.flows = np.array([each.flow or 0.0 for each in self._settings])
        self.shares = np.array(
            [
                usual if each.flow is None and each.share is None else each.share or 0.0
                for each in self._settings
            ]
        )

    def size(self, flows: Floats, root_heads: Floats) -> None:
        """Fit each delivery's orifice to its flow at the duty, where √h is `root_heads`."""
        for index in np.flatnonzero((flows > 0) & (root_heads == 0)):
            raise SettingError(
                f"branches, {self._names[index]}: no pressure is left to drive this delivery. "
                "Lower its flow, or raise the line's head."
            )
        self._orifices = np.divide(flows, root_heads, out=np.zeros(len(flows)), where=flows > 0)
        self._draws = np.minimum(flows, 0)

    def at(self, time: Floats) -> tuple[Floats, Floats]:
        """Orifice coefficients and prescribed flows, each (time, branch)."""
        openings = np.reshape([value_at(each.opening, time) for each in self._settings], (-1, len(time))).T
        return openings * self._orifices, openings * self._draws
