"""National Instruments' TDMS files: groups of channels, each a waveform or a plain vector."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from pfleak.errors import RecordError, optional_library
from pfleak.pipeline.units import to_si
from pfleak.records.formats.variables import Variable, variable_parts
from pfleak.records.names import shortest_name
from pfleak.records.request import Request
from pfleak.records.table import BLOCK_ROWS, Parts, Table, as_column, unit_among, whole


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    """The chosen group, or else every group. A channel of times outranks the waveforms' own clock."""
    nptdms = optional_library("nptdms", f"{source}: reading TDMS", RecordError)
    restarts = _restarts(nptdms, stream)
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
                    waveforms.setdefault(_clock(channel, restarts.get(channel.path, {})), []).append(channel)
                else:
                    whole(stream, source)
                    variables.append(Variable((name, channel.name), channel[:], _unit(channel)))
            for clock, together in waveforms.items():
                yield _tables(together, clock, f"{source}, group {name!r}", request)
        if variables:
            yield from variable_parts(variables, source, request)


def _restarts(nptdms: Any, stream: IO[bytes]) -> dict[str, dict[int, np.datetime64]]:
    """By channel, each start time that a segment gives, at its first sample. npTDMS keeps only the last."""
    found: dict[str, dict[int, np.datetime64]] = defaultdict(dict)
    reader, counts = nptdms.reader.TdmsReader(stream), Counter[str]()
    update = reader._update_object_properties

    def note(properties: Any, *more: Any) -> None:
        for path, pairs in (properties or {}).items():
            if (start := dict(pairs).get("wf_start_time")) is not None:
                moment = (
                    start.as_datetime64() if hasattr(start, "as_datetime64") else np.datetime64(start, "us")
                )
                if moment != next(reversed(found[path].values()), None):
                    found[path][counts[path]] = moment
        dict.update(counts, {path: own.num_values for path, own in reader.object_metadata.items()})
        update(properties, *more)

    reader._update_object_properties = note
    reader.read_metadata()
    stream.seek(0)
    return found


def _clock(channel: Any, restarts: Mapping[int, np.datetime64]) -> tuple[Any, ...]:
    """The start in UTC; the seconds from then to the first sample and between samples; their count; and the
    first sample of each stretch, with its seconds from the start."""
    origin = next(iter(restarts.values()), np.datetime64("1904", "us"))
    stretches = tuple(
        (row * bool(n), (moment - origin) / np.timedelta64(1, "s"))
        for n, (row, moment) in enumerate(restarts.items())
    )
    start = origin.astype("M8[us]").item()
    unit = str(channel.properties.get("wf_xunit_string") or "s")
    try:
        seconds = to_si(f"1 {unit}", "s")
    except ValueError:
        raise RecordError(
            f"The waveform {channel.name!r} runs along {unit!r}, which is no time. Give another sheet."
        ) from None
    offset, step = (
        seconds * float(channel.properties.get(key, 0)) for key in ("wf_start_offset", "wf_increment")
    )
    # Relative times count from LabVIEW's epoch.
    return start if start.year > 1904 else None, offset, step, len(channel), stretches or ((0, 0.0),)


def _tables(channels: list[Any], clock: tuple[Any, ...], source: str, request: Request) -> Iterator[Table]:
    start, offset, step, count, stretches = clock
    rows, delays = np.transpose(stretches)
    if not step > 0:
        raise RecordError(f"{source}: {channels[0].name!r} has a wf_increment of {step}. Log its times.")
    names = ["time", *(shortest_name((c.group_name, c.name), request.columns) for c in channels)]
    units = ["s", *map(_unit, channels)]
    for first in range(0, count, BLOCK_ROWS):
        stop = min(first + BLOCK_ROWS, count)
        own = np.searchsorted(rows, np.arange(first, stop), "right") - 1
        time = np.round(offset + delays[own] + step * (np.arange(first, stop) - rows[own]), 9)
        columns = [as_column(values) for values in (time, *(channel[first:stop] for channel in channels))]
        yield Table(source, names, columns, units, start=start, zone="UTC")


def _unit(channel: Any) -> str:
    """Or for timestamps their zone, which the format fixes."""
    return "UTC" if channel.dtype.kind == "M" else unit_among(channel.properties)
