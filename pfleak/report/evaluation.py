"""An evaluation in words, tables and charts, in the line's own units."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pfleak.evaluation.evaluation import Evaluation
from pfleak.evaluation.plan import STATES
from pfleak.methods.evidence import Panel, Series
from pfleak.pipeline.display_units import DisplayUnits, figure
from pfleak.records.moments import moment_text
from pfleak.report.events import MOST_ROWS
from pfleak.report.tables import aligned
from pfleak.report.wording import duration_text, span_unit

Rows = list[dict[str, str]]
_MOSTLY = 0.9


def evaluation_text(found: Evaluation) -> str:
    """The headline, the table by size, and the false alarms."""
    rows = _size_rows(found.trials, found.pipeline.display_units)
    table = aligned([list(rows[0]), *(list(row.values()) for row in rows)])
    return "\n".join([_headline(found.trials), "", table, "", _reliability(found)])


def evaluation_page(found: Evaluation) -> str:
    from pfleak.report.charts import Chart
    from pfleak.report.page import Figures, render

    trials, units = found.trials, found.pipeline.display_units
    states = {state: trials[trials.state == state] for state in STATES if (trials.state == state).any()}

    def chart(title: str, label: str, figure_of: Callable[[pd.DataFrame], float]) -> Chart:
        series = []
        for state, rows in states.items():
            x, y = zip(
                *((100 * own.share.iloc[0], figure_of(own)) for _, own in rows.groupby("share")), strict=True
            )
            series += [Series(state, x, y), Series(state, x, y, "markers")]
        return Chart(Panel(title, "Leak (% of the flow)", label, tuple(series)))

    charts = [chart("Share found", "Found (%)", lambda rows: 100 * rows.found.mean())]
    if trials.found.any():
        charts.append(chart("Median time to alarm", "Minutes", lambda rows: _median(rows.delay) / 60))
    return render(
        "evaluation.html",
        name=found.settings["Line"],
        verdict=_headline(trials),
        leaks=(),
        undecided=False,
        scripts=None,
        reliability=_reliability(found),
        durations=" to ".join(
            dict.fromkeys(map(duration_text, (trials.duration.min(), trials.duration.max())))
        ),
        count=len(trials),
        charts=Figures(zoom=False)(charts),
        sizes=_size_rows(trials, units),
        states={state: _size_rows(rows, units) for state, rows in states.items()},
        thresholds=_threshold_rows(found.thresholds),
        false_alarms=_false_alarm_rows(found.false_alarms, units),
        accuracy=_accuracy_rows(trials, units),
        failures=_failure_rows(found),
        tests=_test_rows(found.known_leaks, units),
        settings=found.settings,
        warnings=found.warnings,
    )


def _headline(trials: pd.DataFrame) -> str:
    """The least size from which on nine in ten were found."""
    mostly = (trials.groupby("share").found.mean() >= _MOSTLY)[::-1].cummin()
    if not mostly.any():
        return f"{_count(trials.found)} injected leaks were found"
    least = mostly[mostly].index.min()
    count = _count(trials.found[trials.share >= least])
    return f"From {_percent(least)} of the flow up, {count} injected leaks were found"


def _reliability(found: Evaluation) -> str:
    row = found.thresholds[found.thresholds.in_use].iloc[0]
    watched = found.settings["Watched without a known leak"]
    rate = f"{figure(row.rate, 2)} a year (95% interval {_rates(row)})"
    return f"False alarms: {row.false_alarms} in {watched}, or {rate}."


def _size_rows(trials: pd.DataFrame, units: DisplayUnits) -> Rows:
    return [
        {
            "Leak": _percent(rows.share.iloc[0]),
            "Flow": units.flow.text(rows.leak_flow.median()),
            "Found": _count(rows.found),
            "Median time to alarm": _text(duration_text, _median(rows.delay)),
            "Slowest": _text(duration_text, rows.delay.max()),
            "Median loss by then": _text(units.volume.text, _median(rows.volume_at_alarm)),
        }
        for _, rows in trials.groupby("share")
    ]


def _threshold_rows(thresholds: pd.DataFrame) -> Rows:
    return [
        {
            "Set to, a year": f"{row['false_alarms_per_year']:g}" + " (in use)" * row["in_use"],
            "False alarms": str(row["false_alarms"]),
            "A year": figure(row["rate"], 2),
            "95% interval": _rates(row),
            "Injected leaks found": f"{row['found']:.0%}",
            "Median time to alarm": _text(duration_text, row["delay"]),
        }
        for row in thresholds.to_dict("records")
    ]


def _false_alarm_rows(alarms: pd.DataFrame, units: DisplayUnits) -> Rows:
    return [
        {"Onset": _onset(row), "Flow": _text(units.flow.text, row["leak_flow"]), "Evidence": row["reason"]}
        for row in alarms.head(MOST_ROWS).to_dict("records")
    ]


def _accuracy_rows(trials: pd.DataFrame, units: DisplayUnits) -> Rows:
    groups = [(_percent(rows.share.iloc[0]), rows) for _, rows in trials.groupby("share")] + [("All", trials)]
    return [
        {
            "Leak": label,
            "Placed": _count(rows.estimate[rows.found].notna()),
            "Median position error": _distance(_median(rows.position_error.abs()), units),
            "Largest": _distance(rows.position_error.abs().max(), units),
            "Position in its interval": _count(rows.position_held),
            "Median volume error": _text("{:.1%}".format, _median((rows.volume_error / rows.volume).abs())),
            "Volume in its interval": _count(rows.volume_held),
        }
        for label, rows in groups
    ]


def _failure_rows(found: Evaluation) -> Rows:
    failures = found.failures
    working = found.trials.loc[failures.trial.unique()]
    placed = working.index.isin(failures.trial[failures.estimate.notna()])
    working = working.assign(
        **{name: working[name].where(placed) for name in ("position_error", "position_held")}
    )
    groups = [("None", working), *failures.groupby("sensor", sort=False)]
    return [
        {
            "Failed": str(sensor),
            **{
                f"Found, {_percent(own.share.iloc[0])}": _count(own.found) for _, own in rows.groupby("share")
            },
            "Median time to alarm": _text(duration_text, _median(rows.delay)),
            "Position error": _distance(_median(rows.position_error.abs()), found.pipeline.display_units),
            "In its interval": _count(rows.position_held),
        }
        for sensor, rows in groups
        if len(rows)
    ]


def _test_rows(known: pd.DataFrame, units: DisplayUnits) -> Rows:
    return [
        {
            "Onset": _onset(row),
            "Duration": duration_text(row["duration"]),
            "Flow": _text(units.flow.text, row["leak_flow"]),
            "At": _text(units.place, row["position"]),
            "Alarm after": duration_text(row["delay"]) if row["found"] else "missed",
            "Position error": _distance(abs(row["position_error"]), units),
            "In its interval": _text(lambda held: "yes" if held else "no", row["position_held"]),
            "Note": _text(str, row.get("note")),
        }
        for row in known.to_dict("records")
    ]


def _onset(row: Any) -> str:
    return moment_text(None if pd.isna(row["onset_time"]) else row["onset_time"], row["onset"])


def _rates(row: Any) -> str:
    return f"{figure(row['rate_low'], 2)} to {figure(row['rate_high'], 2)}"


def _distance(metres: float, units: DisplayUnits) -> str:
    return _text(span_unit(metres, units).text, metres)


def _median(values: pd.Series) -> float:
    return float(values.dropna().median())


def _count(flags: pd.Series) -> str:
    return f"{int(flags.sum())} of {flags.count()}" if flags.count() else ""


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _text(shown: Callable[[Any], str], value: Any) -> str:
    return "" if pd.isna(value) else shown(value)
