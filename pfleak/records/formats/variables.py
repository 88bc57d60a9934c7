"""Named arrays, nested to any depth: a dict, or what a MATLAB, HDF5, TDMS or JSON file holds."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfleak.errors import RecordError
from pfleak.records.header import is_units
from pfleak.records.names import VALUE_NAME, bare, folded, is_time_name, matching, shortest_name
from pfleak.records.request import Request
from pfleak.records.table import NoTable, Parts, Table, as_column

_NAME_KEYS = ("label", "name", "tag", "tagname", "channel", "title")
_NAMES = re.compile(r".*(names?|labels?|tags|channels|columns|cols|headers?|signals|vars)")
_UNITS = re.compile(r".*units?")
_CONTENT = re.compile(r"values|data|y|samples|signals?")


@dataclass(frozen=True)
class Variable:
    """An array, under the names of the structs that hold it and its own."""

    path: tuple[str, ...]
    array: np.ndarray
    unit: str = ""

    @property
    def is_text(self) -> bool:
        return self.array.dtype.kind in "OU" and isinstance(self.array.flat[0], str)


def tree_parts(tree: Any, source: str, request: Request) -> Parts:
    """The tables in nested dicts and lists."""
    found = list(_variables(tree, ()))
    variables = [variable for variable in found if not variable.array.dtype.names]
    if len(variables) < len(found):
        complaint = (
            f"{source}: MATLAB objects, such as tables, timeseries and datetimes, cannot be read. "
            "Save them as plain vectors, or with writetable."
        )
        if not any(request.is_time(variable.path[-1]) for variable in variables):
            raise RecordError(complaint)
        request.warn(complaint)
    return variable_parts(variables, source, request)


def variable_parts(variables: Sequence[Variable], source: str, request: Request) -> Parts:
    """A table for each vector of times, with the vectors of its length that are nearest to it."""
    vectors = _with_own_times(list(_vectors(variables, source, request)), request)
    if not vectors:
        raise NoTable(f"{source}: no numeric vectors were found. Save time and each sensor as a vector.")
    clocks = {(v.path[:-1], len(v.array)): None for v in vectors if _is_clock(v, request)}
    clocks = clocks or {((), Counter(len(v.array) for v in vectors).most_common(1)[0][0]): None}
    tables: dict[tuple[tuple[str, ...], int], list[Variable]] = {clock: [] for clock in clocks}
    for vector in vectors:
        if (clock := _nearest(vector, list(clocks))) is not None:
            tables[clock].append(vector)
            continue
        name, count = _name(vector, request), len(vector.array)
        complaint = f"{name} has {count} values, and no vector of times beside it has as many"
        if request.is_sensor(name):
            raise RecordError(f"{source}: {complaint}. Save one time for each value.")
        if request.sensors is None and not vector.is_text:
            request.warn(f"{complaint}, so it was left out.")
    for members in tables.values():
        # Some formats sort their variables by name, and so put the one time anywhere.
        if sum(_is_clock(member, request) for member in members) == 1:
            members.sort(key=lambda member: not _is_clock(member, request))
        names = [_name(member, request) for member in members]
        counts = Counter(names)
        names = [".".join(m.path) if counts[n] > 1 else n for m, n in zip(members, names, strict=True)]
        columns = [as_column(member.array) for member in members]
        yield iter([Table(source, names, columns, [member.unit for member in members])])


def _variables(node: Any, path: tuple[str, ...], unit: str = "") -> Iterator[Variable]:
    if isinstance(node, Variable):
        node, unit = node.array, node.unit or unit
    if hasattr(node, "magnitude") and hasattr(node, "units"):  # a quantity of pint's
        node, unit = node.magnitude, format(node.units, "~C")
    if hasattr(node, "iloc") and node.ndim == 1 and node.index.dtype.kind in "fMm":  # A Series over time.
        node = {"time": node.index, "values": node.reset_index(drop=True)}
    if isinstance(node, np.ndarray) and node.dtype.names:
        if {"MCOS", "arr", "_Class"} & set(node.dtype.names):  # What stands in for a MATLAB object.
            yield Variable(path, node)
            return
        node = {field: node[field] for field in node.dtype.names}
    if isinstance(node, Mapping):
        texts = {folded(str(key)): value.strip() for key, value in node.items() if isinstance(value, str)}
        label = next(filter(None, map(texts.get, _NAME_KEYS)), None)
        for key, value in node.items():
            # Simulink keeps each signal's samples in `values`, beside its `label`.
            is_content = _is_generic(str(key))
            name = label or (texts.get("blockname", "").rpartition("/")[2] if key == "values" else "")
            own = (name,) if name and is_content and name not in path[-1:] else ()
            stated = texts.get("unit") or texts.get("units") or unit
            yield from _variables(value, (*path, *own, str(key)), stated if is_content else "")
    elif (items := _nested(node)) is not None:
        if all(isinstance(item, Mapping) and _is_sample(item) for item in items):
            fields = dict.fromkeys(key for item in items for key in item)
            yield from _variables({key: [item.get(key) for item in items] for key in fields}, path, unit)
        else:
            for number, item in enumerate(items, 1):
                yield from _variables(item, (*path[:-1], f"{''.join(path[-1:])} {number}".strip()), unit)
    elif np.ndim(node) and np.size(node):
        array = _array(node)
        yield Variable(path or ("column",), np.atleast_1d(array.squeeze()), unit)


def is_row(item: Any) -> bool:
    """Whether a struct holds single values only."""
    if isinstance(item, Mapping):
        return all(map(is_row, item.values()))
    return not isinstance(item, list | Variable) and np.size(item) <= 1


def _is_sample(item: Mapping[str, Any]) -> bool:
    """Whether a struct is one row, which may have several channels' values in a list under its one time."""
    timed = any(is_time_name(str(key)) and is_row(cell) for key, cell in item.items())
    return all(
        is_row(cell) or (timed and isinstance(cell, list) and _is_vector(key)) for key, cell in item.items()
    )


def _is_vector(key: Any) -> bool:
    return key == "v" or _is_generic(str(key))


def _nested(node: Any) -> list[Any] | None:
    """The items of a list of structs or of arrays; None for an array of cells, or a matrix by rows."""
    if not (isinstance(node, list | tuple) or (isinstance(node, np.ndarray) and node.dtype.kind == "O")):
        return None
    items = list(node.flat if isinstance(node, np.ndarray) else node)
    first = items[0] if items else None
    return items if isinstance(first, Mapping | Variable) or np.size(getattr(first, "flat", 0)) > 1 else None


def _array(node: Any) -> np.ndarray:
    if getattr(getattr(node, "dtype", None), "tz", None):  # NumPy has no zones, so Timestamps are kept.
        return np.array(list(node), object)
    if np.ma.is_masked(node):
        return node.astype(float).filled(np.nan)
    array = np.array(node, object) if isinstance(node, list | tuple) else np.asarray(node)
    if array.dtype.kind == "S" or isinstance(array.flat[0], bytes):
        return np.char.decode(array.astype(bytes), errors="replace")
    return array


def _vectors(variables: Sequence[Variable], source: str, request: Request) -> Iterator[Variable]:
    """With each matrix taken apart into its columns."""
    lengths = {len(v.array) for v in variables if v.array.ndim == 1 and _is_clock(v, request)}
    for variable in variables:
        array = variable.array
        if array.ndim == 1 and (len(array) > 1 or 1 in lengths):
            yield variable
        elif array.ndim == 2:
            by_rows = len(array) in lengths or (
                array.shape[1] not in lengths and len(array) >= array.shape[1]
            )
            columns = array.T if by_rows else array
            if len(columns) == 2 and not lengths and request.is_sensor(variable.path[-1]):
                yield Variable((*variable.path, "time"), columns[0])
                yield Variable((*variable.path, "values"), columns[1], variable.unit)
                continue
            names, units = _labels(variable, len(columns), variables, source, request)
            for name, column, unit in zip(names, columns, units, strict=True):
                yield Variable((*variable.path[:-1], name), column, unit)


def _labels(
    matrix: Variable, width: int, variables: Sequence[Variable], source: str, request: Request
) -> tuple[list[str], list[str]]:
    """The names and units of a matrix's columns, from the lists of text beside it."""
    names: dict[tuple[int, ...], list[str]] = {}  # by how likely each list is to be the names
    units = [matrix.unit] * width
    beside = [v for v in variables if v.path[:-1] == matrix.path[: len(v.path) - 1] and v.array.ndim == 1]
    prefix = f"{folded(matrix.path[-1])} "
    dedicated = [v for v in beside if v.is_text and folded(v.path[-1]).startswith(prefix)]  # As in P_names.
    for variable in dedicated or beside:
        if variable.is_text and len(variable.array) in (width, width + 1):
            key = folded(variable.path[-1])
            cells = [str(cell).strip() if np.size(cell) else "" for cell in variable.array]
            if len(cells) > width and not request.is_time(cells.pop(0)) and not _UNITS.fullmatch(key):
                continue
            if _UNITS.fullmatch(key) or is_units(cells):
                units = cells
            else:
                sensors = request.count_sensors(cells)
                names[sensors, bool(_NAMES.fullmatch(key)), len(variable.path), -len(names)] = cells
    own = _name(matrix, request)
    rivals = [v for v in variables if v.array.shape == matrix.array.shape and v.path[:-1] == matrix.path[:-1]]
    if len(rivals) > 1 and names and not dedicated and not _is_generic(matrix.path[-1]):
        request.warn(f"{source}: the names listed may be those of another matrix, so {own} has none.")
    elif names:
        return names[max(names)], units
    listed = [name.strip() for name in own.split(",")]
    return listed if len(listed) == width else [f"{own} {index + 1}" for index in range(width)], units


def _with_own_times(vectors: list[Variable], request: Request) -> list[Variable]:
    """PT1 and PT1_time, side by side, as a struct of their own."""
    paths = {vector.path for vector in vectors}
    moved: dict[tuple[str, ...], tuple[str, ...]] = {}
    for *scope, name in paths:
        for pattern in (r"(?P<owner>.+)[ ._](?P<time>\w+)", r"(?P<time>[^\W_]+)[ ._](?P<owner>.+)"):
            match = re.fullmatch(pattern, name)
            if match and request.is_time(match["time"]) and (owner := (*scope, match["owner"])) in paths:
                moved |= {(*scope, name): (*owner, match["time"]), owner: (*owner, "value")}
    return [replace(vector, path=moved.get(vector.path, vector.path)) for vector in vectors]


def _nearest(vector: Variable, clocks: Sequence[tuple[tuple[str, ...], int]]) -> tuple[Any, int] | None:
    """The clock in the innermost struct around the vector that has any, or else the only one as long."""
    around = [scope for scope, _ in clocks if vector.path[: len(scope)] == scope]
    if around:
        clock = max(around, key=len), len(vector.array)
        return clock if clock in clocks else None
    fitting = [clock for clock in clocks if clock[1] == len(vector.array)]
    return fitting[0] if len(fitting) == 1 else None


def _is_clock(vector: Variable, request: Request) -> bool:
    name = vector.path[-1]
    return (request.is_time(name) or vector.array.dtype.kind in "Mm") and not request.is_sensor(name)


def _is_generic(name: str) -> bool:
    return bool(VALUE_NAME.fullmatch(bare(name)) or _CONTENT.fullmatch(folded(name)))


def _name(vector: Variable, request: Request) -> str:
    """Its own, or its struct's where that says only "values"."""
    path = vector.path
    while len(path) > 1 and _is_generic(path[-1]) and not matching(path[-1], request.columns):
        path = path[:-1]
    # Below a struct named `data`, `value` may be a long table's column.
    return shortest_name(vector.path if _is_generic(path[-1]) else path, request.columns)
