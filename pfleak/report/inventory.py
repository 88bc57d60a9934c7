"""A scan's volumes in words: each day's, and what no leak explains."""

import math
from typing import Any

import pandas as pd

from pfleak.archive.stages import LineScan
from pfleak.identification.steady_fit import OFFSET_SHARE
from pfleak.methods.evidence import TIME_LABEL, Panel, Series
from pfleak.pipeline.display_units import DisplayUnits, figure
from pfleak.report.events import MOST_ROWS

_FEWEST_CHARTED_DAYS = 5
# Two sound meters differ by less than this share 19 times in 20.
_USUAL_MISMATCH = 2 * math.sqrt(2) * OFFSET_SHARE
_VOLUMES = {
    "In": "inflow",
    "Out": "outflow",
    "Branches": "delivered",
    "Imbalance": "imbalance",
    "Lost to leaks": "lost_volume",
    "Unexplained": "unexplained",
}


def unexplained_notice(inventory: pd.DataFrame, units: DisplayUnits) -> dict[str, Any] | None:
    """What to say at the top of the report, if more is unexplained than the leaks took."""
    total = _total(inventory)
    volume, share = total["unexplained"], total["meter_error"]
    if not abs(volume) > total["lost_volume"]:
        return None
    amount = units.volume.text(abs(volume))
    if not pd.isna(share):
        amount += f", {figure(100 * abs(share), 2)}% of the inflow,"
    large = abs(share) > _USUAL_MISMATCH
    causes = (
        "It may be meter error, a change in line pack, or a loss too small or steady to raise an alarm."
        if volume > 0
        else "It may be meter error, a change in line pack or an unmetered inflow, and could hide a loss."
    )
    return {
        "amount": f"{amount} {'is missing' if volume > 0 else 'more came out than went in'}, and no leak "
        f"{'that was found ' * (total['lost_volume'] > 0)}explains it.",
        "causes": causes
        + (" It is more than sound meters usually differ by: prove them." if large else "")
        + (" Sound meters can differ by as much." if abs(share) <= _USUAL_MISMATCH else ""),
        "large": large,
    }


def inventory_rows(inventory: pd.DataFrame, units: DisplayUnits) -> list[dict[str, str]]:
    """Each day if they are few, and then the whole."""
    days = inventory.to_dict("records") if len(inventory) <= MOST_ROWS else []
    if len(days) != 1:
        days.append(_total(inventory) | {"day": f"All {len(inventory)} days"})
    return [
        {
            "Day": str(day["day"]),
            "Metered": f"{day['metered'] / 3600:,.1f} h",
            **{
                label: "" if pd.isna(day[key]) else units.volume.text(day[key])
                for label, key in _VOLUMES.items()
            },
            "Of the inflow": "" if pd.isna(day["meter_error"]) else f"{day['meter_error']:+.2%}",
        }
        for day in days
    ]


def unexplained_panels(scanned: LineScan, inventory: pd.DataFrame) -> list[Panel]:
    """Day by day, if there are enough days to show a trend."""
    if inventory["meter_error"].count() < _FEWEST_CHARTED_DAYS:
        return []
    middles = [(day.first + day.last) / 2 for day in scanned.days]
    shares = Series("unexplained", middles, 100 * inventory["meter_error"].to_numpy())  # type: ignore[arg-type]
    return [Panel("Imbalance that no leak explains", TIME_LABEL, "% of the inflow", (shares,))]


def _total(inventory: pd.DataFrame) -> dict[Any, Any]:
    total = inventory.select_dtypes("number").sum(min_count=1).to_dict()
    return total | {"meter_error": total["unexplained"] / total["inflow"] if total["inflow"] else math.nan}
