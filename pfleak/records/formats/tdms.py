"""National Instruments' TDMS files: groups of channels, each a waveform or a plain vector."""

from collections.abc import Iterator
from datetime import datetime
from typing import IO, Any

import numpy as np

from pfleak.errors import RecordError, optional_library
from pfleak.records.formats.variables import Variable, variable_parts
from pfleak.records.names import shortest_name
from pfleak.records.request import Request
from pfleak.records.table import BLOCK_ROWS, Parts, Table, as_column, whole


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    """The chosen group, or else every group. A channel of times outranks the waveforms' own clock."""
    nptdms = optional_library("nptdms", f"{source}: reading TDMS", RecordError)
    with nptdms.TdmsFile.open(stream) as file:
        if file.file_status.incomplete_final_segment:
            request.warn(f"{source} is cut short, so its last samples are missing.")
        variables = []
        for name in request.sheets([group.name for group in file.groups()], source):
            channels = [channel for channel in file[name].channels() if len(channel)]
            timed = any(request.is_time(c.name) or c.dtype.kind == "M" for c in channels)
            waveforms: dict[tuple[Any, ...], list[Any]] = {}
            for channel in channels:
                if not timed and "wf_increment" in channel.properties:
                    waveforms.setdefault(_clock(channel), []).append(channel)
                else:
                    whole(stream, source)
                    variables.append(Variable((name, channel.name), channel[:], _unit(channel)))
            for clock, together in waveforms.items():
                yield _tables(together, clock, f"{source}, group {name!r}", request)
        if variables:
            yield from variable_parts(variables, source, request)


def _clock(channel: Any) -> tuple[datetime | None, float, float, int]:
    """The start in UTC, the seconds from then to the first sample and between samples, and their count."""
    start = np.datetime64(channel.properties.get("wf_start_time", "1904"), "us").item()
    offset, step = (float(channel.properties.get(key, 0)) for key in ("wf_start_offset", "wf_increment"))
    # Relative times count from LabVIEW's epoch.
    return start if start.year > 1904 else None, offset, step, len(channel)


def _tables(channels: list[Any], clock: tuple[Any, ...], source: str, request: Request) -> Iterator[Table]:
    start, offset, step, count = clock
    if not step > 0:
        raise RecordError(f"{source}: {channels[0].name!r} has a wf_increment of {step}. Log its times.")
    names = ["time", *(shortest_name((c.group_name, c.name), request.columns) for c in channels)]
    units = ["s", *map(_unit, channels)]
    for first in range(0, count, BLOCK_ROWS):
        stop = min(first + BLOCK_ROWS, count)
        time = np.round(offset + step * np.arange(first, stop), 9)
        columns = [as_column(values) for values in (time, *(channel[first:stop] for channel in channels))]
        yield Table(source, names, columns, units, start=start, zone="UTC")


def _unit(channel: Any) -> str:
    """Or for timestamps their zone, which the format fixes."""
    return "UTC" if channel.dtype.kind == "M" else str(channel.properties.get("unit_string", ""))
