"""What the attributes of the CF conventions say of a variable, in netCDF, HDF5 or xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfleak.records.table import attribute_text


def decoded(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Unpacked, with gaps for what is missing or invalid; or for flags, their meanings.

    xarray's own decoding leaves out the valid range and the flags.
    """
    if stored.dtype.kind not in "fiu":
        return stored
    if "flag_values" in attributes and "flag_meanings" in attributes:
        meanings = attribute_text(attributes["flag_meanings"]).split()
        words = dict(zip(np.ravel(attributes["flag_values"]).tolist(), meanings, strict=False))
        return np.vectorize(lambda flag: words.get(flag, str(flag)), otypes=[object])(stored)
    limits = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    low, high = attributes.get("valid_range", limits)
    fills = [np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes]
    gaps = (stored < low) | (stored > high) | np.isin(stored, np.concatenate([[], *fills]))
    values = np.where(gaps, np.nan, stored) if gaps.any() else stored
    if attributes.keys() & {"scale_factor", "add_offset"}:
        return np.asarray(values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0))
    return values


def quality_names(attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """From a name such as "PT1 quality" to the variable of flags that PT1 points to."""
    return {
        f"{name} quality": other
        for name, own in attributes.items()
        for other in attribute_text(own.get("ancillary_variables", "")).split()
        if "flag_meanings" in attributes.get(other, ())
    }
