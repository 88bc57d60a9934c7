"""pandas DataFrames, and what becomes one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfleak.arrays import Bools
from pfleak.records.header import is_units
from pfleak.records.table import Table, as_column, check_width


def cf_gaps(values: np.ndarray, attributes: Mapping[str, Any]) -> Bools:
    """The stored values that the CF conventions' attributes call missing or invalid."""
    low, high = attributes.get(
        "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
    )
    fills = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
    return np.asarray((values < low) | (values > high) | np.isin(values, np.concatenate([[], *fills])))


def xarray_units(data: Any) -> dict[str, str]:
    """The `units` attributes of an xarray Dataset or DataArray, by the name that each column will have."""
    if not hasattr(data, "coords"):
        return {}
    variables = dict(data.coords) | dict(getattr(data, "data_vars", {}))
    if not hasattr(data, "data_vars"):
        variables |= dict.fromkeys(data[data.dims[-1]].values if data.ndim == 2 else [data.name], data)
    return {str(name): str(each.attrs["units"]) for name, each in variables.items() if "units" in each.attrs}


def frame_table(frame: Any, source: str, stated: Mapping[str, str] | None = None) -> Table:
    """A pandas DataFrame, with its index unless that only numbers the rows. `stated` units are by name."""
    check_width(frame.shape[1], source)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    levels = [level for level in levels if level.name is None or level.name not in list(frame.columns)]
    header, units = frame.columns, []
    if header.nlevels > 1 and is_units(below := list(map(str, header.get_level_values(-1)))):
        header, units = header.droplevel(-1), [""] * len(levels) + below
    names = [level.name or "" for level in levels] + list(header)
    # A pivot leaves names such as ("value", "PT1").
    names = [next(filter(None, name[::-1]), "") if isinstance(name, tuple) else name for name in names]
    units = units or ([stated.get(str(name), "") for name in names] if stated else [])
    columns = levels + [column for _, column in frame.items()]
    return Table(source, [str(name).strip() for name in names], list(map(as_column, columns)), units)
