"""A scan's report, its verdict in words, and its leaks as GeoJSON."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfleak import __version__
from pfleak.archive.balance import balance_of
from pfleak.archive.daily_totals import PARTS
from pfleak.archive.stages import LineScan, overall_verdict
from pfleak.archive.tables import archive_leaks
from pfleak.methods.classic.panels import sensor_panels
from pfleak.methods.context import Context, Levels
from pfleak.methods.evidence import Panel
from pfleak.methods.plain import finite_pair
from pfleak.methods.result import Leak, Result, Verdict
from pfleak.pipeline.display_units import DisplayUnits, Unit, figure
from pfleak.records.moments import moment_text
from pfleak.report.balance import balance_charts
from pfleak.report.charts import Chart, chart_of, result_charts
from pfleak.report.drawings import Bar, timeline
from pfleak.report.events import MOST_ROWS, event_bars, event_log
from pfleak.report.geojson import feature_collection
from pfleak.report.inventory import inventory_rows, unexplained_notice, unexplained_panels
from pfleak.report.leak_facts import crew_facts, leak_facts, volume_text
from pfleak.report.line_facts import clock_text, pipeline_facts, sensor_rows, tuning_facts
from pfleak.report.page import Figures, Rows, line_drawings, rendering
from pfleak.report.summary import CANNOT_TELL
from pfleak.report.wording import counted, duration_text, flow_text, listed, units_of
from pfleak.signals.traces import Trace, is_hydraulic, trace_of

# A year must still be a report that someone reads. The saved results hold the rest.
_MOST_CHARTED_LEAKS, _MOST_UNFOLDED_LEAKS = 50, 3
UnitsByLine = Mapping[str, DisplayUnits]


def scan_verdict(leaks: pd.DataFrame, verdict: Verdict, warned: bool, units: UnitsByLine) -> str:
    """The answer in one line. An archive that was not all read gets no plain all-clear."""
    if verdict == "cannot tell":
        return CANNOT_TELL
    if leaks.empty:
        return "No leak detected" + ", but read the warnings" * warned
    ongoing = f", {leaks['ongoing'].sum()} still open" if leaks["ongoing"].any() else ""
    volumes: dict[Unit, float] = {}
    for line, volume in leaks.groupby("line", sort=False)["volume"].sum().items():
        unit = units[str(line)].volume
        volumes[unit] = volumes.get(unit, 0.0) + volume
    lost = listed([unit.text(volume) for unit, volume in volumes.items()])
    return f"{counted(['leak'] * len(leaks))} detected{ongoing}: {lost} lost"


def hours_text(hours: float) -> str:
    """Unwatched time, in words."""
    return f"{figure(hours)} h" if hours else "none"


def scan_leak_rows(leaks: pd.DataFrame, units: UnitsByLine) -> Rows:
    """The table of leaks in words and rounded figures."""
    rows = []
    for leak in leaks.to_dict("records"):
        shown = units[leak["line"]]
        place = Leak(
            position=leak["position"],
            position_interval=(leak["position_low"], leak["position_high"]),
            coordinates=(leak["longitude"], leak["latitude"]),
        )
        facts = leak_facts(place, shown)
        rows.append(
            {
                "Leak": str(leak["leak"]),
                **({"Line": leak["line"]} if leaks["line"].nunique() > 1 else {}),
                "Onset": moment_text(
                    None if pd.isna(leak["onset_time"]) else leak["onset_time"], leak["onset"]
                ),
                **({"Alarm": _alarm_text(leak)} if leaks["alarm_time"].notna().any() else {}),
                "Duration": duration_text(leak["duration"]) + ", still open" * leak["ongoing"],
                "Position": facts["Position"],
                "95% interval": facts["95% interval"],
                **({"Coordinates": facts["Coordinates"]} if leaks["latitude"].notna().any() else {}),
                "Flow": "" if pd.isna(leak["leak_flow"]) else shown.flow.text(leak["leak_flow"]),
                "Volume": volume_text(
                    leak["volume"], finite_pair((leak["volume_low"], leak["volume_high"])), shown
                ),
            }
        )
    return rows


def _alarm_text(leak: Mapping[Any, Any]) -> str:
    return "" if pd.isna(leak["alarm_time"]) else moment_text(leak["alarm_time"], 0.0)


def scan_page(
    scans: Sequence[LineScan], tables: Mapping[str, pd.DataFrame], settings: Mapping[str, Any]
) -> Iterator[str]:
    """The whole report on a scan."""
    leaks, figures, verdict = tables["leaks"], Figures(zoom=True), overall_verdict(scans)
    units = {scanned.line.name: scanned.line.pipeline.display_units for scanned in scans}
    largest = leaks.nlargest(_MOST_CHARTED_LEAKS, "volume")["leak"].tolist()
    lines = [
        _line(
            scanned,
            {name: table[table["line"] == scanned.line.name] for name, table in tables.items()},
            largest,
            figures,
            settings.get("method", "pf"),
        )
        for scanned in scans
    ]
    return rendering(
        "scan.html",
        name=", ".join(units),
        verdict=scan_verdict(leaks, verdict, any(scanned.warnings for scanned in scans), units),
        undecided=verdict == "cannot tell" or any((line["unexplained"] or {}).get("large") for line in lines),
        leaks=scan_leak_rows(leaks, units),
        lines=lines,
        scripts=figures.scripts,
        charted=len(largest),
        doubtful=leaks.loc[leaks["warnings"] != "", "leak"].tolist(),
        settings={"method": "pf", **{name: str(value) for name, value in settings.items()}},
    )


def scan_geojson(scans: Sequence[LineScan], leaks: pd.DataFrame) -> dict[str, Any] | None:
    """The lines that have a route, with their leaks numbered as in the table. None if there are none."""
    collection, features = None, []
    for scanned in scans:
        if scanned.line.pipeline.route is not None:
            numbers = leaks.loc[leaks["line"] == scanned.line.name, "leak"].tolist()
            collection = feature_collection(archive_leaks(scanned), scanned.line.pipeline)
            for properties in (feature["properties"] for feature in collection["features"]):
                properties["line"] = scanned.line.name
                if "leak" in properties:
                    properties["leak"] = numbers[properties["leak"] - 1]
            features += collection["features"]
    return collection and collection | {"features": features}


def _line(
    scanned: LineScan, tables: Mapping[str, pd.DataFrame], largest: list[int], figures: Figures, method: str
) -> dict[str, Any]:
    pipeline, duration, clock = scanned.line.pipeline, scanned.stream.last, scanned.stream.clock
    units, rows, files = pipeline.display_units, tables["leaks"], tables["files"]
    leaks = dict(zip(rows["leak"], archive_leaks(scanned), strict=True))
    events = [event for event in scanned.listed if event.kind != "leak"]
    bars = [
        *(Bar("Leak", row.onset, row.onset + row.duration) for row in rows.itertuples()),
        *event_bars(events),
        *(Bar("Unwatched", gap.first, gap.last, is_leak=False) for gap in scanned.unwatched),
    ]

    def charts(panels: Sequence[Panel]) -> list[dict[str, Any]]:
        return figures([chart_of(panel, pipeline, clock.timestamp(0), events) for panel in panels])

    return {
        "name": scanned.line.name,
        "period": " to ".join(moment_text(clock.timestamp(time), time) for time in (0, duration)),
        "coverage": _share(tables["quality"]["coverage"].min()),
        "warnings": scanned.warnings,
        "reason": scanned.blindness if scanned.verdict == "cannot tell" else "",
        "unexplained": None if scanned.mistake else unexplained_notice(tables["inventory"], units),
        "smallest": scanned.smallest_leak and flow_text(scanned.smallest_leak, units),
        "unwatched_hours": hours_text(scanned.unwatched_hours),
        "unwatched": _unwatched_rows(scanned),
        "drawings": _drawings(scanned, leaks, largest),
        "evidence": _evidence(scanned, rows, largest, figures),
        "timeline": timeline(
            [Bar("Archive", 0.0, duration, is_leak=False), *bars], duration, clock.timestamp(0)
        ),
        "signals": charts(_signal_panels(scanned, leaks)),
        "balance": figures(balance_charts(balance_of(scanned))),
        "tuning": tuning_facts(scanned.line.tuning, scanned.line.excluded, units),
        "events": event_log(events, clock.timestamp),
        "inventory": inventory_rows(tables["inventory"], units),
        "drift": charts(unexplained_panels(scanned, tables["inventory"])),
        "quality": _quality_rows(tables["quality"]),
        "files": files["file"].tolist(),
        "sources": {
            "Reading": ", ".join(
                f"{count} {status}" for status, count in files["status"].value_counts().items()
            ),
            "Pipeline file": pipeline.file,
            "Found by": f"pfleak {__version__}, method {method}",
        },
        "file_notes": _file_rows(files),
        "sensors": sensor_rows(pipeline),
        "description": pipeline_facts(pipeline),
    }


def _drawings(scanned: LineScan, leaks: Mapping[int, Leak], largest: list[int]) -> dict[str, Any]:
    """With the grade lines around the largest loss that has a position; with no leak, at the end."""
    pipeline, timestamp = scanned.line.pipeline, scanned.stream.clock.timestamp
    results = dict(zip(leaks, scanned.results, strict=True))
    number = next((n for n in largest if n in results and results[n].position is not None), None)
    if number is None:
        levels = () if leaks or scanned.blindness else _last_levels(scanned)
        quiet = Result(detected=False, pipeline=pipeline, context=Context(levels=levels))
        return line_drawings(pipeline, leaks, (quiet, quiet), None, timestamp)
    result = results[number]
    return line_drawings(
        pipeline, leaks, (result, result), number, timestamp, result.settings["window_start"]
    )


def _evidence(
    scanned: LineScan, leaks: pd.DataFrame, largest: list[int], figures: Figures
) -> list[dict[str, Any]]:
    """For each leak that is among the largest, or has warnings."""
    line, found = scanned.line.pipeline, []
    rows = scan_leak_rows(leaks, {scanned.line.name: line.display_units})
    for number, row, cached in zip(leaks["leak"], rows, scanned.results, strict=True):
        if number not in largest and not cached.warnings:
            continue
        # A result from the cache may be of the same line in other units, and its record is only a window.
        result = replace(cached, pipeline=line)
        whole = {"Onset": row["Onset"], "Duration": row["Duration"], "Volume lost": row["Volume"]}
        found.append(
            {
                "number": number,
                "facts": crew_facts(result, result) | whole | {"Clocks": clock_text(result.settings, line)},
                "warnings": result.warnings,
                "charts": figures(_leak_charts(result)) if number in largest else [],
                "open": number in largest[:_MOST_UNFOLDED_LEAKS],
            }
        )
    return found


def _leak_charts(result: Result) -> list[Chart]:
    """Of the window's charts, the first two of readings, and the one that shades this leak's interval."""
    charts = result_charts(result, result.settings["window_start"])
    place = math.nan if result.position is None else result.position / units_of(result.pipeline).distance.size
    shaded = [chart for chart in charts if (band := chart.panel.band) and band[0] <= place <= band[1]]
    return [chart for chart in charts if chart.shows_signals][:2] + shaded[:1]


def _signal_panels(scanned: LineScan, leaks: Mapping[int, Leak]) -> list[Panel]:
    marks = tuple((f"leak {number}", leak.onset or 0.0) for number, leak in leaks.items())
    return [replace(panel, marks=marks) for panel in sensor_panels(_mean_traces(scanned))]


def _last_levels(scanned: LineScan) -> tuple[Levels]:
    day, traces = scanned.days[-1], _mean_traces(scanned)
    readings = {trace.column: trace.values[-1] for trace in traces if np.isfinite(trace.values[-1])}
    return (Levels(day.last - (day.last - day.first) / PARTS, day.last, readings),)


def _mean_traces(scanned: LineScan) -> list[Trace]:
    """The days' mean readings, with a break after each day that the next does not follow."""
    line, times, means = scanned.line.pipeline, [], []
    for day, following in zip(scanned.days, [*scanned.days[1:], None], strict=True):
        times.append(day.first + (day.last - day.first) * (np.arange(PARTS) + 0.5) / PARTS)
        means.append(np.array(day.means, float))
        if following and following.first > day.last:
            times.append(np.array([day.last]))
            means.append(np.full((len(line.sensors), 1), np.nan))
    traces = [
        trace_of(sensor, line, np.concatenate(times) + sensor.clock_offset, values)
        for sensor, values in zip(line.sensors, np.hstack(means), strict=True)
        if is_hydraulic(sensor)
    ]
    return sorted(traces, key=lambda trace: trace.position)


def _unwatched_rows(scanned: LineScan) -> Rows:
    longest = sorted(scanned.unwatched, key=lambda gap: gap.first - gap.last)[:MOST_ROWS]
    return [
        {
            "Unwatched from": moment_text(scanned.stream.clock.timestamp(gap.first), gap.first),
            "Duration": duration_text(gap.last - gap.first),
            "Reason": gap.reason,
        }
        for gap in sorted(longest, key=lambda gap: gap.first)
    ]


def _quality_rows(quality: pd.DataFrame) -> Rows:
    return [
        {
            "Sensor": sensor["sensor"],
            "Sound samples": f"{sensor['samples']:,}",
            "Coverage": _share(sensor["coverage"]),
            "Frozen": duration_text(sensor["frozen"]) if sensor["frozen"] else "",
            **{name.capitalize(): f"{sensor[name]:,}" for name in ("dropouts", "spikes", "jumps")},
        }
        for sensor in quality.to_dict("records")
    ]


def _file_rows(files: pd.DataFrame) -> Rows:
    noted = files[(files["notes"] != "") & (files["status"] == "read")].head(MOST_ROWS)
    return [{"File": file["file"], "Notes": file["notes"]} for file in noted.to_dict("records")]


def _share(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(1000 * share) / 10:g}%"
