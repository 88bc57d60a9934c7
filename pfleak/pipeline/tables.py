"""What the tables of a pipeline or scenario file share: quantities with units, and known keys only."""

from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from pfleak.errors import suggestion
from pfleak.pipeline.units import to_si


def quantity(si_unit: str) -> BeforeValidator:
    """Lets a field take a bare SI number or a string with a unit."""
    return BeforeValidator(partial(to_si, si_unit=si_unit))


Metres = Annotated[float, quantity("m")]
Pascals = Annotated[float, quantity("Pa")]
Seconds = Annotated[float, quantity("s")]


class TomlTable(BaseModel):
    """An immutable table whose unknown keys are errors that suggest the nearest known key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return table
