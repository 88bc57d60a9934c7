"""Leak reflections: each leak sends part of a valve-closure wave back, as a step on the first peak."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from pfleak.arrays import Floats
from pfleak.errors import MethodError, SettingError
from pfleak.hydraulics.chain import Chain
from pfleak.methods.classic.legs import Leg, named
from pfleak.methods.classic.wave_speed import Slowness
from pfleak.methods.evidence import TIME_LABEL, Panel, Series
from pfleak.methods.needs import require
from pfleak.methods.reflection.closure import find_closure
from pfleak.methods.reflection.closure_model import (
    GRID_ERROR,
    NUISANCES,
    ClosureModel,
    leak_positions,
    plain_span,
)
from pfleak.methods.reflection.peak import LEAST_SEPARATION, Peak, search
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.tables import TomlTable
from pfleak.pipeline.validation import validated
from pfleak.preparation.screening import SoundRecord
from pfleak.signals.traces import Trace

_AT_THE_VALVE = 0.05  # of the length
_POOR_FIT = 0.005  # residual over rise
_WEAK_ECHO = 0.9  # of the model's; a full closure seldom gives less
_LONG_RUN = 30  # samples
_PLOTTED_POINTS = 2000


class _Options(TomlTable):
    max_leaks: Annotated[int, Field(ge=1, le=20)]
    threshold: Annotated[float, Field(gt=0)]


def reflection(sound: SoundRecord, *, max_leaks: int = 5, threshold: float = 6.0) -> Result:
    """Count, place and size the leaks from the pressure at an end valve that shuts quickly and fully.

    A leak d from the valve lowers the first peak 2d/a after the closure. The wave's return from the
    far end gives a. Leaks are listed largest first, with their flows before the closure.
    Sizes read low if the valve does not shut fully, and are unreliable if a leak's echo returns
    while the valve is still moving. A valve that lifts again after it has shut looks like a leak.

    Args:
        sound: It starts steady, should run until the wave has returned, and has a pressure within 5% of the
            length from the valve.
        max_leaks: The most leaks to look for.
        threshold: The standard errors by which a step must stand out.
    """
    validated(_Options, {"max_leaks": max_leaks, "threshold": threshold}, "reflection", SettingError)
    pipeline, chain = sound.pipeline, sound.fill.chain(sound.record.time[0])
    peak, parameters, more = search(_closing_end(sound, chain), max_leaks, threshold)
    model, leaks = peak.model, _leaks(peak, parameters, Slowness.of(chain).unevenness)
    measured = model.far_echo is not None
    searched = sorted(model.position(peak.delays[[0, -1]]).tolist())
    return Result(
        detected=bool(leaks),
        leaks=leaks,
        wave_speed=model.wave_speed_scale * pipeline.length / model.pipeline.transit_time
        if measured
        else None,
        warnings=(
            *sound.warnings,
            *_unmodelled(model, pipeline),
            *_warnings(peak, parameters, searched, more=more),
        ),
        settings={
            "sensor": model.trace.column,
            "closure_start": float(model.closure.time[0]),
            "closure_duration": model.closure.duration,
            "searched": tuple(searched),
            "max_leaks": max_leaks,
            "threshold": threshold,
        },
        evidence=_panels(peak, parameters, leaks),
    )


def _closing_end(sound: SoundRecord, chain: Chain) -> ClosureModel:
    """The model for whichever end's pressure rises first."""
    require("reflection", sound.traces)
    pipeline, heads = sound.pipeline, [trace for trace in sound.traces if trace.kind == "head"]
    models, refusals = [], []
    for end, trace in ((1, heads[-1]), (0, heads[0])):
        if abs(trace.position / pipeline.length - end) <= _AT_THE_VALVE:
            try:
                models.append(_model(chain, trace, end, sound.fill.varies))
            except MethodError as refusal:
                refusals.append(refusal)
    if models:
        return min(models, key=lambda model: model.closure.middle)
    if refusals:
        raise refusals[0]
    raise MethodError(
        f"Method 'reflection' needs a pressure sensor within {_AT_THE_VALVE * pipeline.length:g} m of the "
        "closing valve at one end of the line. Add one, or use another method."
    )


def _model(chain: Chain, trace: Trace, end: int, liquid_varies: bool) -> ClosureModel:
    line = chain.pipeline
    leg = Leg.at(chain, end * line.length)
    far = leg.start if end else leg.end
    obstacle = None if far.kind == "end" else far
    span = plain_span(line, end, obstacle)
    if np.ptp(span) <= _AT_THE_VALVE * line.length:
        raise MethodError(
            f"Method 'reflection' cannot tell the echo of {named(far)} from a leak's, and it is too near "
            f"{trace.column} to leave any pipe to search. Use another method."
        )
    if liquid_varies:
        line, trace = _with_its_liquid(chain, trace, span)
    try:
        return ClosureModel(line, trace, find_closure(trace, line, span), end, obstacle)
    except MethodError as refusal:
        if obstacle is None:
            raise
        raise MethodError(f"{refusal} It can search only as far as {named(obstacle)}.") from None


def _with_its_liquid(chain: Chain, trace: Trace, span: tuple[float, float]) -> tuple[Pipeline, Trace]:
    """The line full of the mean liquid of `span`, and the trace in metres of that."""
    liquid, line = chain.liquid, chain.pipeline
    means = np.diff(chain.integral(np.array(liquid[:3]), span))[:, 0] / np.ptp(span)
    fluid = dict(zip(("density", "bulk_modulus", "kinematic_viscosity"), means.tolist(), strict=True))
    table = {key: value for key, value in line.to_dict(units=True).items() if key != "product"}
    height = line.elevation(trace.position)
    heads = height + (trace.values - height) * line.fluid.density / fluid["density"]
    return Pipeline.from_dict(table | {"fluid": fluid}), replace(trace, values=heads)


def _unmodelled(model: ClosureModel, pipeline: Pipeline) -> Iterator[str]:
    if model.obstacle:
        yield (
            f"The echo of {named(model.obstacle)} cannot be told from a leak's, so the line beyond it, at "
            f"{pipeline.display_units.place(model.obstacle.position)}, was not searched."
        )
    if len(pipeline.products) > 1:
        yield "An interface between batches echoes as a leak does. Check any position against the line fill."
    for material in sorted({section.material for section in pipeline.sections if section.material}):
        yield f"The {material} wall creeps, which blurs echoes. A far leak may be missed or misplaced."


def _leaks(peak: Peak, parameters: Floats, unevenness: float) -> tuple[Leak, ...]:
    model = peak.model
    echoes = model.echoes(parameters, peak.time)
    leaks = []
    for leak in np.argsort(-echoes.leak_flows):
        position = float(leak_positions(parameters)[leak])
        delay = float(model.delay(position))
        floor = math.hypot(
            model.speed_error * delay,
            2 * unevenness * delay,
            model.closure.blur,
            GRID_ERROR * model.round_trip,
        )
        margins = np.hypot(peak.delay_interval(parameters, int(leak)) - delay, floor)
        low, high = sorted(model.position(delay + margins * [-1, 1]).tolist())
        leaks.append(
            Leak(
                position=position,
                position_interval=(low, high),
                leak_flow=float(echoes.leak_flows[leak]),
                orifice_coefficient=float(echoes.coefficients[leak]),
            )
        )
    return tuple(leaks)


def _warnings(peak: Peak, parameters: Floats, searched: list[float], *, more: bool) -> tuple[str, ...]:
    line, closure = peak.model.pipeline, peak.model.closure
    warnings = []
    if searched[1] - searched[0] < 0.9 * line.length:
        warnings.append(
            f"Only {line.display_units.span(*searched)} was searched. A faster closure, and a record "
            "that runs until the wave has returned, would show more of the line."
        )
    if (echo := peak.model.far_echo) is None:
        warnings.append(
            "The far end's echo was not seen, so the nominal wave speed is used, "
            f"give or take {peak.model.speed_error:.0%}."
        )
    elif echo < _WEAK_ECHO:
        warnings.append(
            f"The far end's echo is {1 - echo:.0%} weaker than a reservoir's. If a reservoir is there, the "
            "valve did not shut fully, and leak sizes read low by about as much."
        )
    if (gaps := np.diff(peak.time)).max() > _LONG_RUN * peak.model.trace.period:
        first, last = peak.time[gaps.argmax() :][:2]
        warnings.append(
            f"{peak.model.trace.column} is frozen or missing from {first:.4g} to {last:.4g} s, so a leak "
            "whose echo comes then is placed only roughly."
        )
    if more:
        warnings.append("The trace holds more steps than max_leaks allows. Raise it.")
    if peak.unexplained(parameters) > _POOR_FIT * closure.rise:
        warnings.append(
            "Leaks do not explain the trace well. A branch, trapped air, a change of bore that the "
            "pipeline file lacks, or a valve that did not shut cleanly can each look like a leak."
        )
    for position in leak_positions(parameters):
        if (np.abs(line.joints[1:-1] - position) < LEAST_SEPARATION * line.length).any():
            warnings.append(
                f"The step from {line.display_units.place(round(position))} is at a joint: check the bores "
                "and wave speeds there."
            )
    return tuple(warnings)


def _panels(peak: Peak, parameters: Floats, leaks: tuple[Leak, ...]) -> tuple[Panel, ...]:
    model, closure, trace = peak.model, peak.model.closure, peak.model.trace
    shown = np.flatnonzero(
        np.abs(trace.time - closure.middle - 0.55 * model.round_trip) < 0.7 * model.round_trip
    )
    shown = shown[:: len(shown) // _PLOTTED_POINTS + 1]
    every = slice(None, None, len(peak.time) // _PLOTTED_POINTS + 1)
    fitted = peak.fitted(parameters)
    plugged = parameters[:NUISANCES]
    no_leak = fitted + model.echoes(plugged, peak.time).head - model.echoes(parameters, peak.time).head
    origin = model.position(peak.time - closure.middle)[every]
    return (
        Panel(
            "The closure and its first peak",
            TIME_LABEL,
            "Head (m)",
            (
                Series(trace.column, trace.time[shown], trace.values[shown], "samples"),
                Series("fit", peak.time[every], fitted[every]),
            ),
        ),
        Panel(
            "Each leak is a step down, away from the valve",
            "Where the echo comes from, m from the inlet",
            "Head over a sound pipe's (m)",
            (
                Series(trace.column, origin, (peak.head - no_leak)[every], "samples"),
                Series("fit", origin, (fitted - no_leak)[every]),
            ),
            marks=tuple(("leak", leak.position) for leak in leaks if leak.position is not None),
        ),
    )
