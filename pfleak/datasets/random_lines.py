"""Random lines, for testing that a method does not depend on the presets."""

import math
from typing import Any

import numpy as np

from pfleak.datasets.random_working_lines import KINDS, LONGEST, weighted_choice, working_layout
from pfleak.datasets.rig import Range, Rig, sensor_tables
from pfleak.datasets.working_rig import WorkingRig
from pfleak.hydraulics.simulator.duty import lift
from pfleak.hydraulics.simulator.simulate import Simulation
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import GRAVITY
from pfleak.settings import require_count

# Density in kg/m³ and the range of kinematic viscosity in m²/s: water, products, crude, viscous crude.
_LIQUIDS = ((998, (0.8e-6, 1.3e-6)), (820, (0.7e-6, 5e-6)), (870, (8e-6, 5e-5)), (930, (1e-4, 6e-4)))
_MOST_FRICTION_HEAD = 600.0
_REVERSED_SHARE = 0.2
_VELOCITIES = 0.6, 2.0  # m/s
_BRISK = 1.1, 2.0  # m/s, where the record lasts while the line's volume passes
_MANOEUVRED_SHARE = 0.5
_WORKING_MARGIN = 0.2  # of the friction head: what a pump's move or a change of product takes from a suction


def random_line(seed: int, *, working: bool = False, **overrides: Any) -> Simulation:
    """A record from a random line, with a leak of 1–10%. Its `pipeline` is the nominal description.

    Lines are 100 m to 200 km long, hilly, of one to three sections, and carry water to viscous crude,
    laminar or turbulent, in either direction. They have 2 to 15 sensors, with or without flow meters.

    Args:
        seed: Chooses the line and the record.
        working: Adds up to three stations and three branches, and now and then batches, heat or a
            plastic wall. In half of these records a station, a branch or an end moves at some time.
        **overrides: As for a preset's `simulate`, such as `leak=False` or `manoeuvre="pump"`.

    >>> record = random_line(3)
    >>> 0 < record.leaks[0].position < record.pipeline.length
    True
    """
    require_count("seed", seed, 0)
    if working:
        return _working_line(seed, overrides)
    rng = np.random.default_rng([seed, 2])
    line = _pipeline(f"random line {seed}", rng)
    flow, loss, surge, margin, settling = _running(line, _VELOCITIES, rng)
    duration = settling * rng.uniform(6, 15)
    sample_rate = float(f"{_log_uniform(rng, 300, 3000) / duration:.1g}")
    share = rng.uniform(0.01, 0.1)
    rig = Rig(
        pipeline=line,
        flow=-flow if rng.random() < _REVERSED_SHARE else flow,
        head=margin,
        duration=duration,
        sample_rate=sample_rate,
        head_noise=min(_log_uniform(rng, 3e-4, 3e-3) * (loss + margin), 0.2 * share * surge),
        flow_noise=_log_uniform(rng, 1e-3, 5e-3) * flow,
        reaches=300,
        share=(share, share),
        opening_time=(0.01 * line.transit_time, 0.2 * settling),
    )
    return rig.simulate(seed, **overrides)


def _working_line(seed: int, overrides: dict[str, Any]) -> Simulation:
    rng = np.random.default_rng([seed, 3])
    kind = weighted_choice(KINDS, rng)
    layout = working_layout(_pipeline(f"random working line {seed}", rng, LONGEST[kind]), kind, rng)
    line = layout.pipeline
    flow, loss, surge, margin, settling = _running(line, _BRISK if layout.slow else _VELOCITIES, rng)
    passage = sum(section.length * section.area for section in line.sections) / flow
    duration = passage * rng.uniform(1.7, 2) if layout.slow else settling * rng.uniform(8, 15)
    operation, share = layout.operation(loss, passage, rng), rng.uniform(0.01, 0.1)
    reverse = rng.random() < _REVERSED_SHARE and all(station.kind != "pump" for station in line.stations)
    rig = WorkingRig(
        pipeline=line,
        operation=lambda _: operation,
        flow=-flow if reverse else flow,
        head=margin + _WORKING_MARGIN * loss,
        duration=duration,
        sample_rate=float(f"{_log_uniform(rng, 2000 if layout.slow else 500, 4000) / duration:.1g}"),
        head_noise=min(_log_uniform(rng, 3e-4, 3e-3) * (loss + margin), 0.1 * share * surge),
        flow_noise=min(_log_uniform(rng, 1e-3, 5e-3), 0.25 * share) * flow,
        reaches=layout.reaches,
        share=(share, share),
        onset=(0.65, 0.8) if layout.slow else Rig.onset,
        opening_time=(0.01 * line.transit_time, 0.2 * settling),
        manoeuvre_time=None if "manoeuvre" in overrides else (0.1, 0.85),
    )
    if rng.random() < _MANOEUVRED_SHARE:
        overrides = {"manoeuvre": str(rng.choice(list(rig.manoeuvres)))} | overrides
    return rig.simulate(seed, **overrides)


def _running(
    line: Pipeline, velocities: Range, rng: np.random.Generator
) -> tuple[float, float, float, float, float]:
    """A flow; its friction head, its Joukowsky head and a back pressure, in m; and the time to settle."""
    area = min(section.area for section in line.sections)
    flow, impedance = rng.uniform(*velocities) * area, line.impedances.max()
    while lift(line, flow, 0, 1)[0] > _MOST_FRICTION_HEAD:
        flow *= 0.9
    loss, surge = lift(line, flow, 0, 1)[0], impedance * flow
    # The back pressure is enough that the leak's own wave cannot empty the pipe.
    margin = rng.uniform(15, 50) + 0.05 * (surge + loss)
    inertia = line.length * flow / (area * GRAVITY * (loss + margin))
    return flow, loss, surge, margin, line.transit_time * (4 + 2 * loss / surge) + inertia


def _pipeline(name: str, rng: np.random.Generator, longest: float = 200_000) -> Pipeline:
    length = round(_log_uniform(rng, 100, longest))
    bore = 0.05 * (length / 100) ** 0.3 * _log_uniform(rng, 0.7, 2)
    density, viscosities = _LIQUIDS[rng.integers(len(_LIQUIDS))]
    parts = rng.uniform(1, 3, rng.choice([1, 1, 2, 3]))
    joints = np.rint(np.r_[0, parts.cumsum()] / parts.sum() * length)
    relief = rng.choice([0, 1, 1]) * min(0.02 * length, 80)
    heights = rng.uniform(0, relief, 3 * len(parts) + 1).round(1)
    sections = [
        {
            "length": span,
            "diameter": round(bore * rng.uniform(0.85, 1.2), 3),
            "roughness": round(_log_uniform(rng, 1e-5, 3e-4), 6),
            "wave_speed": round(rng.uniform(900, 1300)),
            "elevation": np.c_[np.linspace(0, span, 4), heights[3 * k : 3 * k + 4]].tolist(),
        }
        for k, span in enumerate(np.diff(joints))
    ]
    fluid = {"density": density, "kinematic_viscosity": _log_uniform(rng, *viscosities)}
    return Pipeline(name=name, sections=sections, fluid=fluid, sensors=_sensors(length, rng))


def _sensors(length: float, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Pressure at both ends, and often between; flow at both ends, one or neither."""
    layouts: list[list[float]] = [[0, length], [0], [length], []]
    meters = layouts[rng.choice(4, p=[0.6, 0.075, 0.075, 0.25])]
    between = 0 if rng.random() < 0.25 else int(rng.integers(1, 14 - len(meters)))
    inner = (np.arange(1, between + 1) + rng.uniform(-0.4, 0.4, between)) * length / (between + 1)
    units = str(rng.choice(["bar", "kPa", "psig", "m"])), str(rng.choice(["m3/h", "L/s", "bbl/d"]))
    return sensor_tables([0, *inner.round(1), length], units[0], meters, units[1])


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
