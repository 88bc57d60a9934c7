"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import warnings
from typing import IO

from pfleak.records.formats.variables import tree_parts
from pfleak.records.request import Request
from pfleak.records.table import Parts, whole


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):  # Of objects, which are reported as they are met.
        variables = loadmat(whole(stream, source), simplify_cells=True)
    return tree_parts({k: v for k, v in variables.items() if not k.startswith("__")}, source, request)
