"""Rows that are not of the sensor that they seem to be: garbled tags, and two sources under one name."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import combinations

import numpy as np
import pyarrow as pa

from pfleak.arrays import Floats
from pfleak.errors import RecordError
from pfleak.records.layout import Group
from pfleak.records.numbers import first_cells, is_text
from pfleak.records.quality import MOST_CODES
from pfleak.records.request import Request
from pfleak.records.table import Table

GARBLED = "Rows left out for a blank or garbled tag"
_APART = 10  # times as large, the steps between two sources as those within each


def check_tags(
    tags: Sequence[str], sensors: Mapping[int, str], ticks: Sequence[Floats], source: str, request: Request
) -> None:
    """Given each tag's times and the sensors that some were matched with. A tag may be respelt part-way."""
    for one, other in combinations(sensors if request.sensors else (), 2):
        first, last = (ticks[one], ticks[other])
        if sensors[one] == sensors[other] and first.min() <= last.max() and last.min() <= first.max():
            raise RecordError(
                f"{source}: the tags {tags[one]!r} and {tags[other]!r} both answer to {sensors[one]!r}. "
                "Give that sensor's column exactly as the data spell it."
            )
    most = max(map(len, ticks))
    for place, tag in enumerate(tags):
        # Another tag of the plant comes again and again.
        lone = len(ticks[place]) == 1 < most / _APART
        garbled = not (tag and tag.isprintable()) or "\ufffd" in tag
        if place not in sensors and (garbled or (lone and get_close_matches(tag, request.columns))):
            request.tally(GARBLED, len(ticks[place]), f"{tag[:40]!r} in {source}")


def label_columns(table: Table, groups: Sequence[Group]) -> list[int]:
    """Those with a few words that have no part in the layout, such as a site's name."""
    used = {i for g in groups for own in (*g.quality.values(), g.units.values(), [g.tag]) for i in own}
    worded = (
        i for i, c in enumerate(table.columns) if is_text(c) and "".join(first_cells(c, 1))[:1].isalpha()
    )
    return [
        index
        for index in worded
        if index not in used and 1 < len(table.columns[index].unique()) <= MOST_CODES
    ]


def check_mixing(
    sensor: str, ticks: Floats, values: Floats, labels: pa.Array, name: str, source: str
) -> None:
    """Refuse readings that jump back and forth with the label of their rows."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[np.argsort(ticks[rows], kind="stable")]
    codes, values = labels.fill_null("").dictionary_encode().indices.to_numpy()[rows], values[rows]
    turns, by_label = np.diff(codes) != 0, np.argsort(codes, kind="stable")
    if turns.sum() <= max(MOST_CODES, len(rows) / 4):
        return
    within = np.sort(np.abs(np.diff(values[by_label])))[:-MOST_CODES]
    if np.median(np.abs(np.diff(values))[turns]) > _APART * within.mean():
        raise RecordError(
            f"{source}: {sensor} has the readings of several {name!r}: "
            f"{', '.join(first_cells(labels.unique(), 4))}. Keep one's rows, or join that name to the tag."
        )
