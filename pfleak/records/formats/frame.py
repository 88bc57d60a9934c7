"""pandas DataFrames, and what becomes one: Polars frames, Arrow tables and xarray data."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pfleak.records.formats import cf
from pfleak.records.header import is_units
from pfleak.records.table import Table, as_column, check_width, unit_among


def frame_table(data: Any) -> Table:
    """With its index, unless that only numbers the rows."""
    stated = field_units(data.schema) if isinstance(data, pa.Table | pa.RecordBatch) else {}
    if hasattr(data, "coords"):
        data, stated = _xarray_decoded(data)
    frame = data.to_pandas() if hasattr(data, "to_pandas") else data
    frame = frame.to_frame() if frame.ndim == 1 else frame
    check_width(frame.shape[1], "DataFrame")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    levels = [level for level in levels if level.name is None or level.name not in list(frame.columns)]
    header, units = frame.columns, []
    if header.nlevels > 1 and is_units(below := list(map(str, header.get_level_values(-1)))):
        header, units = header.droplevel(-1), [""] * len(levels) + below
    names = [level.name or "" for level in levels] + list(header)
    # A pivot leaves names such as ("value", "PT1").
    names = [next(filter(None, name[::-1]), "") if isinstance(name, tuple) else name for name in names]
    columns = levels + [column for _, column in frame.items()]
    if isinstance(own := frame.attrs.get("units"), Mapping):
        stated |= {str(name): str(unit) for name, unit in own.items()}
    table = arrow_table("DataFrame", zip((str(name).strip() for name in names), columns, strict=True), stated)
    return replace(table, units=units or table.units)


def arrow_table(source: str, columns: Iterable[tuple[str, Any]], units: Mapping[str, str]) -> Table:
    """With a column for each field of a struct."""

    def flat(name: str, cells: Any) -> Iterator[tuple[str, pa.Array]]:
        if pa.types.is_struct((column := as_column(cells, structs=True)).type):
            for field, own in zip(column.type, column.flatten(), strict=True):
                yield from flat(f"{name}.{field.name}", own)
        else:
            yield name, column

    found = [pair for name, cells in columns for pair in flat(name, cells)]
    names = [name for name, _ in found]
    return Table(source, names, [column for _, column in found], [units.get(name, "") for name in names])


def field_units(schema: pa.Schema) -> dict[str, str]:
    return {f.name: unit_among({k.decode(): v for k, v in (f.metadata or {}).items()}) for f in schema}


def _xarray_decoded(data: Any) -> tuple[Any, dict[str, str]]:
    """A Dataset of plain values, and the units by name."""
    if not hasattr(data, "data_vars"):
        data = (
            data.to_dataset(data.dims[-1], promote_attrs=True)
            if data.ndim == 2
            else data.to_dataset(name=data.name or "value")
        )
        data = data.map(lambda each: each.assign_attrs(data.attrs), keep_attrs=True)
    attributes = {name: dict(each.attrs) for name, each in data.variables.items()}
    for name, own in attributes.items():  # xarray unpacks the values, but not their limits.
        scale, shift = (data[name].encoding.get(*pair) for pair in (("scale_factor", 1), ("add_offset", 0)))
        own |= {key: np.multiply(own[key], scale) + shift for key in own if key.startswith("valid_")}
    data = data.assign(
        {n: v.copy(data=cf.decoded(v.values, attributes[n])) for n, v in data.data_vars.items()}
    )
    data = data.assign({name: data[flags] for name, flags in cf.quality_names(attributes).items()})
    return data, {str(name): unit_among(own) for name, own in attributes.items()}
