"""HDF5 files, as h5py, MATLAB v7.3, netCDF-4 and pandas write them."""

import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from pfleak.errors import RecordError, optional_library
from pfleak.records.formats import cf
from pfleak.records.formats.variables import Variable, tree_parts
from pfleak.records.request import Request
from pfleak.records.table import Parts, attribute_text, check_size, unit_among


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    h5py = optional_library("h5py", f"{source}: reading HDF5 or MATLAB v7.3", RecordError)
    with h5py.File(stream, "r") as file:
        tree = _Loader(h5py, source).loaded(file)
    return tree_parts(tree, source, request)


class _Loader:
    """Turns groups into dicts, and datasets into arrays."""

    def __init__(self, h5py: Any, source: str) -> None:
        self.h5py, self.source, self.size = h5py, source, 0

    def loaded(self, node: Any) -> Any:
        matlab = attribute_text(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_object_decode" in node.attrs:
            return Variable((), np.empty(0, [("MCOS", object)]))
        if "MATLAB_empty" in node.attrs:
            return ""
        if isinstance(node, self.h5py.Dataset):
            return self._dataset(node, matlab)
        if not isinstance(node, self.h5py.Group):
            return None
        # Other links lead out of the file, or to what is read anyway.
        own = [name for name in node if isinstance(node.get(name, getlink=True), self.h5py.HardLink)]
        fields = {name: self.loaded(node[name]) for name in own if not name.startswith(("#", "_i_"))}
        if kind := attribute_text(node.attrs.get("pandas_type", "")):
            return self._frame(node, fields, kind)
        if matlab == "struct" and fields and not any("MATLAB_class" in node[n].attrs for n in fields):
            # An array of structs is stored as a list of references for each field.
            return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
        flags = cf.quality_names({name: node[name].attrs for name in fields})
        return _labels(node) | fields | {name: fields[own] for name, own in flags.items()}

    def _dataset(self, node: Any, matlab: str) -> Any:
        self.size += (node.size or 0) * node.dtype.itemsize
        check_size(self.size, self.source)
        array = np.asarray(node[()])
        if self.h5py.check_ref_dtype(node.dtype):
            return [self.loaded(node.file[reference]) for reference in array.ravel() if reference]
        if matlab == "char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(array.T)]
            return rows[0] if len(rows) == 1 else rows
        array = cf.decoded(array, node.attrs)
        variable = Variable((), array.T if matlab else array, unit_among(node.attrs))
        return {**labels, "values": variable} if (labels := _labels(node)) else variable

    def _frame(self, node: Any, fields: Mapping[str, Any], kind: str) -> dict[str, Any]:
        """pandas' fixed layout. Its own reader would run any code that the file holds as a pickle."""
        if kind != "frame" or "axis1" not in fields:
            raise RecordError(
                f"{self.source}: {node.name} is a pandas table in a layout that pfleak does not read. "
                "Load it with pandas.read_hdf, and give the DataFrame."
            )

        def typed(name: str, key: str) -> np.ndarray:
            stored = re.match(
                r"((?:datetime|timedelta)64)(?:\[(\w+))?", attribute_text(node[name].attrs.get(key, ""))
            )
            array = fields[name].array
            return array.view(f"{stored[1]}[{stored[2] or 'ns'}]") if stored else array

        index, zone = typed("axis1", "kind"), " (UTC)" * any("tz" in node[name].attrs for name in fields)
        columns = {} if index.dtype.kind in "iu" else {f"time{zone}": index}
        for block in (name for name in fields if re.fullmatch(r"block\d+_values", name)):
            if (values := typed(block, "value_type")).ndim == 2:  # Text is pickled, and left out.
                names = map(attribute_text, fields[block.replace("values", "items")].array)
                suffix = zone if values.dtype.kind == "M" else ""
                columns |= {name + suffix: column for name, column in zip(names, values.T, strict=True)}
        return columns


def _labels(node: Any) -> dict[str, Any]:
    """The attributes that list text, which may be the names or units of a matrix's columns."""
    lists = {
        key: np.asarray(node.attrs[key])
        for key in node.attrs
        if not re.match(r"MATLAB|Python|[A-Z]+_LIST", key)
    }
    return {key: value for key, value in lists.items() if value.dtype.kind in "OSU" and value.size > 1}
