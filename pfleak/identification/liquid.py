"""Follows the liquid through a record, from its densitometers, thermometers and meters."""

from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import NEARBY, Gauge, LineFill, liquid_of, product_range
from pfleak.hydraulics.steady import flow_terms, meter_terms
from pfleak.identification.steady_fit import fit_steady, steady_levels
from pfleak.pipeline.fluids import LIQUID_TEMPERATURES
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.spikes import spike_mask
from pfleak.signals.traces import Probes, Trace

_FLOW_KNOTS = 400
_ODD_DENSITY = 0.15  # of the density: more than heat or another grade of a product would explain


def follow_liquid(record: Record, pipeline: Pipeline, traces: Sequence[Trace]) -> LineFill:
    """The line fill through a record, with its flows from the sound `traces`."""
    record = record.in_si(pipeline)
    thermometers = _gauges(record, pipeline, "temperature")
    densitometers = [_at_20_degrees(g, thermometers, pipeline) for g in _gauges(record, pipeline, "density")]
    time = np.linspace(record.time[0], record.time[-1], min(len(record), _FLOW_KNOTS))
    varies = bool(traces) and (len(pipeline.products) > 1 or densitometers or thermometers)
    flows = (
        leg_flows(Chain(pipeline), traces, time)
        if varies
        else np.zeros((len(time), 1 + len(pipeline.branches)))
    )
    return LineFill(pipeline, time, flows, densitometers, thermometers)


def liquid_warnings(record: Record, pipeline: Pipeline) -> list[str]:
    """What the record cannot tell of its liquid, and densitometers that read no product of this line."""
    record, reach = record.in_si(pipeline), product_range(pipeline)[1]
    densitometers, warnings = _gauges(record, pipeline, "density"), []
    for sensor, values in zip(pipeline.sensors, record.values.T, strict=True):
        readings = values[np.isfinite(values)]
        if (
            sensor.measures == "density"
            and len(readings)
            and not believable(pipeline, "density", readings).any()
        ):
            warnings.append(
                f"{sensor.column} reads {np.median(readings):.4g} kg/m³, unlike any liquid of this line, "
                "and was left out. Check its unit, and the densities in the pipeline."
            )
    warnings += [
        f"{column} meters mass with no densitometer beside it, so a batch that passes it "
        "looks like a change of flow, and may raise an alarm."
        for column in unaided_mass_meters(pipeline, [gauge.position for gauge in densitometers])
    ]
    if reach and not densitometers:
        warnings.append("No densitometer follows the batches, so the interval allows for any line fill.")
    if not isinstance(pipeline.fluid.kinematic_viscosity, float) and not _gauges(
        record, pipeline, "temperature"
    ):
        warnings.append("No thermometer follows the liquid, so its viscosity is taken at 20 °C.")
    return warnings


def unaided_mass_meters(pipeline: Pipeline, densitometers: Sequence[float] | None = None) -> list[str]:
    """The meters that a passing batch makes step, given where the working `densitometers` are."""
    if densitometers is None:
        densitometers = [sensor.position for sensor in pipeline.sensors if sensor.measures == "density"]
    return [
        sensor.column
        for sensor in pipeline.sensors
        if sensor.measures == "flow"
        and product_range(pipeline)[1]
        and sensor.reads_in("kg/s")
        and not any(abs(place - sensor.position) < NEARBY * pipeline.length for place in densitometers)
    ]


def believable(pipeline: Pipeline, measures: str, values: Floats) -> Bools:
    """Which temperatures or densities a liquid of this line could have. Others are a failed transmitter's."""
    if measures == "temperature":
        return (values > LIQUID_TEMPERATURES[0]) & (values < LIQUID_TEMPERATURES[1])
    middle, reach = product_range(pipeline)
    return np.abs(values - middle) <= reach + _ODD_DENSITY * middle


def _gauges(record: Record, pipeline: Pipeline, measures: str) -> list[Gauge]:
    gauges = []
    for sensor, values in zip(pipeline.sensors, record.values.T, strict=True):
        if (
            sensor.measures == measures
            and (sound := believable(pipeline, measures, values) & ~spike_mask(values)).sum() > 1
        ):
            gauges.append(Gauge(sensor.position, record.time[sound] - sensor.clock_offset, values[sound]))
    return gauges


def _at_20_degrees(densitometer: Gauge, thermometers: Sequence[Gauge], pipeline: Pipeline) -> Gauge:
    if not thermometers:
        return densitometer
    nearest = min(thermometers, key=lambda gauge: abs(gauge.position - densitometer.position))
    temperature = np.interp(densitometer.time, nearest.time, nearest.values)
    return densitometer._replace(values=standard_density(pipeline, densitometer.values, temperature))


def standard_density(pipeline: Pipeline, density: Floats, temperature: Floats) -> Floats:
    """The density at 20 °C of the product that has `density` at `temperature`."""
    rough = density * liquid_of(pipeline, density, temperature).expansion
    return density * liquid_of(pipeline, rough, temperature).expansion


def leg_flows(chain: Chain, traces: Sequence[Trace], time: Floats) -> Floats:
    """At each time, the flow before the first branch and after each: the usual, moved as the meters move."""
    probes, levels = Probes(traces), steady_levels(traces, time[0], time[-1])
    usual = fit_steady(chain, probes, levels, 1e-9 * (1 + np.abs(levels))).steady.flows
    edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
    changes = np.zeros((len(time), len(traces)))
    for column, trace in enumerate(traces):
        counts, totals = (np.histogram(trace.time, edges, weights=each)[0] for each in (None, trace.values))
        filled = counts > 0
        if trace.kind != "head" and filled.any():
            changes[:, column] = (
                np.interp(time, time[filled], totals[filled] / counts[filled]) - levels[column]
            )
    legs = np.array([0.0, *(np.nextafter(branch.position, np.inf) for branch in chain.pipeline.branches)])
    return (usual + changes @ np.linalg.pinv(meter_terms(chain, probes)).T) @ flow_terms(chain, legs).T
