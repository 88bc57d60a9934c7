"""Long simulated archives of drawn lines, with uneven pipe, operations, leaks and instrument faults."""

from collections import namedtuple
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np

import pfleak
from pfleak.datasets.rig import sensor_tables
from pfleak.datasets.working_presets import DIESEL, PETROL, STEEL, branch_meter, end_sensors, station_sensors
from pfleak.datasets.working_rig import WorkingRig
from pfleak.hydraulics.simulator.historian import past_deadband, past_swinging_door
from pfleak.hydraulics.simulator.schedules import correlated_noise

HOUR, DAY, HEARTBEAT = 3600, 86_400, 600
SHARES = (0.005, 0.01, 0.02, 0.04, 0.08)
CRUDE = {"density": 865, "kinematic_viscosity": 1e-5}
WAXY = {"density": 890, "kinematic_viscosity": [[293.15, 5e-5], [333.15, 1.2e-5]]}
# `period` is the seconds between scans, `margin` the least pressure head, and `stops` the days between stops.
Kind = namedtuple("Kind", "km bore period reaches hills margin fluid branches stops historian")
KINDS = {
    "crude": Kind((90, 220), (0.4, 0.65), 2, 60, 120, 110, CRUDE, (0, 0), 3.5, True),
    "products": Kind((70, 160), (0.3, 0.45), 2, 48, 100, 140, None, (1, 1), 3.5, True),
    "heated": Kind((25, 60), (0.3, 0.45), 10, 14, 50, 60, WAXY, (0, 0), 0, False),
    "transfer": Kind((8, 22), (0.2, 0.35), 5, 12, 25, 70, CRUDE, (0, 0), 1, False),
    "water": Kind((10, 30), (0.4, 0.7), 10, 10, 25, 45, {}, (2, 3), 0, False),
    "minutes": Kind((15, 45), (0.35, 0.7), 60, 12, 40, 55, {}, (1, 1), 0, False),
    "standstill": Kind((9, 20), (0.2, 0.35), 1, 100, 15, 110, CRUDE, (0, 0), 0, False),
}
# The range of each fault's minutes, and what it strikes, if not any one sensor.
FAULTS = {"new meter factor": (0, 0, "flow"), "calibration": (5, 20, "pressure"), "frozen": (20, 90, None)}
FAULTS |= {"site silent": (5, 45, None), "all silent": (5, 30, "all"), "all zero": (1, 4, "all")}
FAULTS |= {"spikes": (5, 60, None), "garbage": (5, 60, None)}
Fault = namedtuple("Fault", "onset duration kind sensor")
Archive = namedtuple("Archive", "line record leaks shares faults")


def archive(kind, seed, days=12, leaks=True):
    """One of `KINDS`. `shares` are the leaks' sizes over the inlet's flow, and 0 at a standstill.

    There are 15 leaks in 12 days, and fewer in less. A standstill always lasts three hours, and has no
    faults. Without `leaks` the rest of the draw is the same.
    """
    rng, leak_rng, fault_rng, pipe_rng = np.random.default_rng([seed, list(KINDS).index(kind)]).spawn(4)
    still, every = kind == "standstill", KINDS[kind].stops
    rig = _rig(kind, 4 * HOUR if still else days * DAY, rng)
    starts = np.arange(0.6 * every, days + every, every) * DAY if every else []
    starts = [start + rng.uniform(-0.15, 0.15) * every * DAY for start in starts]
    stops = [(start, start + rng.uniform(*(3, 8) if every == 1 else (1, 6)) * HOUR) for start in starts]
    settings = _operation(kind, rig, [(300, DAY)] if still else stops, rng)
    settings |= {"sensors": _sensors(rig, still, rng), "seed": int(rng.integers(2**31))}
    planned = [] if not leaks else _draws(rig, leak_rng) if still else _leaks(rig, stops, leak_rng)
    built = replace(rig, pipeline=as_built(rig.pipeline, rig.reaches, pipe_rng.uniform(0, 0.06), pipe_rng))
    record = replace(built.simulate(leaks=_sized(rig, planned, settings), **settings), pipeline=rig.pipeline)
    if still:  # the stop's waves take an hour to die away
        record = record.between(HOUR, np.inf)
    values = record.values.copy()
    for sensor, column, (_, zero) in zip(rig.pipeline.sensors, values.T, record.conversions, strict=True):
        # A 14-bit converter spans a little more than the sensor's usual range.
        step = 1.3 * (rig.flow if sensor.measures == "flow" else np.abs(column - zero).max()) / 2**14
        column[:] = step * np.rint(column / step)
        if sensor.measures == "flow" and not still:
            column[np.abs(column) < 0.015 * (column.max() if sensor.branch else rig.flow)] = 0
    faults = [] if still else _spoil(rig, record.time, values, fault_rng)
    if KINDS[kind].historian:
        for sensor, column in zip(rig.pipeline.sensors, values.T, strict=True):
            _thin(record.time, column, _noise(rig, sensor), rng)
    record = replace(record, values=values, start=datetime(2025, 3, 3))
    return Archive(rig.pipeline, record, record.leaks, [leak[0] for leak in planned], faults)


def as_built(line, reaches, unevenness, rng):
    """A line of one section, with a bore that varies so that friction does by about `unevenness`."""
    table, nodes = line.to_dict(), np.linspace(0, line.length, reaches + 1).round(1)
    pipe, parts = table.pop("pipe"), min(reaches, 20)
    edges = nodes[np.linspace(0, reaches, parts + 1).round().astype(int)].tolist()
    friction = unevenness * correlated_noise(rng, parts, rng.uniform(0.04, 0.2) * parts)
    bends = [place for place, _ in pipe.get("elevation", ())]
    table["section"] = []
    for (start, end), excess in zip(pairwise(edges), friction - friction.mean(), strict=True):
        places = [start, *(place for place in bends if start < place < end), end]
        own = {"length": end - start, "diameter": pipe["diameter"] * np.exp(-excess / 5)}
        table["section"].append(pipe | own | {"elevation": np.c_[places, line.elevation(places)].tolist()})
    return pfleak.Pipeline.from_dict(table)


def schedule(rng, duration, every, low, high, stops=(), lead=0):
    """A setting that moves about `every` seconds, and is zero during `stops`, from `lead` seconds early."""
    starts = np.cumsum(rng.uniform(0.2 * every, 1.8 * every, int(2 * duration / every)))
    levels = [1, *rng.uniform(low, high, len(starts))]
    times = np.column_stack([starts, starts + rng.uniform(10, 90, len(starts))]).ravel()
    edges = np.ravel(
        [(stop - lead, stop - lead + 100, start + lead, start + lead + 100) for stop, start in stops]
    )
    both = np.union1d(times, edges)
    running = np.interp(both, edges, [1, 0, 0, 1] * len(stops)) if stops else 1
    return np.column_stack([both, running * np.interp(both, times, np.repeat(levels, 2)[1:-1])]).tolist()


def _rig(name, duration, rng):
    kind = KINDS[name]
    length, bore = 100 * round(10 * rng.uniform(*kind.km)), round(rng.uniform(*kind.bore), 3)
    pumps = length // 60_000 if kind.historian else 0
    # Stations and branches stand at nodes, so that the coarse grid bends no wave speed.
    nodes = np.linspace(0, length, kind.reaches + 1).round(1).tolist()
    at = [round(kind.reaches * (k + 1 + rng.uniform(-0.15, 0.15)) / (pumps + 1)) for k in range(pumps)]
    stations = [{"name": f"S{n}", "kind": "pump", "position": nodes[k]} for n, k in enumerate(at, 1)]
    free = rng.permutation([k for k in range(1, kind.reaches) if k not in at])
    at = sorted(free[: rng.integers(*kind.branches, endpoint=True)])
    branches = [{"name": f"B{n}", "position": nodes[k]} for n, k in enumerate(at, 1)]
    taps = 0 if name in ("transfer", "standstill") else rng.integers(1, 4)
    taps = (length * (np.arange(1, taps + 1) + rng.uniform(-0.3, 0.3, taps)) / (taps + 1)).round()
    taps = [tap for tap in taps.tolist() if all(abs(tap - s["position"]) > 2000 for s in stations)]
    meters, table = {"inlet": 0, "outlet": length}, {"name": name, "station": stations, "branch": branches}
    if name == "standstill":
        del meters[shut := str(rng.choice(list(meters)))]
        table[shut] = {"shut": True}
    sensors = sensor_tables([0, *taps, length], "bar", list(meters.values()), "m3/h")
    sensors += [each for s in stations for each in station_sensors(s, "bar", ("upstream", "downstream"))]
    sensors += [branch_meter(branch, "m3/h") for branch in branches]
    hills = np.c_[np.linspace(0, length, 7), 20 + rng.uniform(0, kind.hills, 7)].round()
    pipe = {"length": length, "diameter": bore, "roughness": 5e-5, "elevation": hills.tolist()}
    if kind.fluid is None:
        pipe |= {"wall_thickness": round(bore / 48, 4), "youngs_modulus": STEEL}
        table["product"] = [DIESEL, PETROL]
        sensors += end_sensors("density", length)
    else:
        pipe["wave_speed"], table["fluid"] = 10 * int(rng.integers(100, 116)), kind.fluid
    if name == "heated" or (name in ("crude", "transfer") and rng.random() < 0.5):
        sensors += end_sensors("temperature", length)
    flow = rng.uniform(1.1, 1.6) * np.pi * bore**2 / 4
    return WorkingRig(
        pipeline=pfleak.Pipeline.from_dict(table | {"pipe": pipe, "sensor": sensors}),
        flow=flow,
        head=kind.margin * rng.uniform(1, 1.3),
        duration=duration,
        sample_rate=1 / kind.period,
        head_noise=rng.uniform(0.1, 0.3) * (0.15 if name == "standstill" else 1 if kind.fluid != {} else 0.6),
        flow_noise=rng.uniform(1e-3, 3e-3) * flow * (0.25 if name == "standstill" else 1),
        reaches=kind.reaches,
        opening_time=(2, 30),
    )


def _operation(name, rig, stops, rng):
    """The arguments of `simulate` that run the line."""

    def moves(hours, low, high, lead=0):
        return schedule(rng, max(rig.duration, DAY), hours * HOUR, low, high, stops, lead)

    def pump():
        return {"speed": moves(7, 0.96, 1.04), "wander": 4e-4, "wander_time": HOUR}

    # A short line is packed against its valve before it stops, or cooling would leave it slack.
    line, lead = rig.pipeline, 30 if KINDS[name].historian else 90
    deliveries = {branch.name: {"share": rng.uniform(0.06, 0.15)} for branch in line.branches}
    settings = {
        "inlet": {"type": "pump", "flow": rig.flow, "margin": rig.head} | pump(),
        "outlet": {"type": "valve", "opening": moves(7, 0.8, 1.1, lead)},
        "stations": {station.name: pump() for station in line.stations},
        "branches": {key: table | {"opening": moves(10, 0, 1.3, 60)} for key, table in deliveries.items()},
    }
    if name == "water":
        settings["outlet"] = {"type": "valve", "control": {"holds": "pressure"}}
        time = np.arange(0, rig.duration + 60, 60)
        for table in settings["branches"].values():
            demand = 0.3 * np.sin(2 * np.pi * time / DAY + rng.uniform(0, 1))
            demand += 0.1 * correlated_noise(rng, len(time), rng.uniform(10, 40))
            table["opening"] = np.c_[time, np.exp(demand)].tolist()
    if line.products:
        changes = enumerate(np.cumsum(rng.uniform(6, 16, int(rig.duration / 6 / HOUR) + 1) * HOUR))
        entering = [[time, ("petrol", "diesel")[k % 2]] for k, time in changes]
        settings["batches"] = {"fill": "diesel", "entering": entering}
    ground = rng.uniform(281, 290)
    if name == "heated":
        inlet = (np.array(moves(12, 0.85, 1.15)) * [1, rng.uniform(35, 45)] + [0, ground]).tolist()
        cooling = {"cooling_length": rng.uniform(0.7, 1.5) * line.length}
        settings["temperature"] = {"inlet": inlet, "ground": ground} | cooling
    elif KINDS[name].stops or name == "standstill":
        excess = rng.uniform(1, 3) * (rng.choice([-1, 1]) if name == "standstill" else 1)
        cooling = {"cooling_time": rng.uniform(2, 4) * DAY}
        settings["temperature"] = {"inlet": ground + excess, "ground": ground} | cooling
    return settings


def _noise(rig, sensor):
    """In SI units."""
    pressure = rig.head_noise * rig.pipeline.fluid.specific_weight
    noises = {"pressure": pressure, "flow": rig.flow_noise, "density": 0.2, "temperature": 0.05}
    return noises[sensor.measures]


def _sensors(rig, still, rng):
    """What the rig's noise, offsets and gains leave out. The sensors of a site share a clock."""
    sensors, scale = rig.pipeline.sensors, 0.2 if still else 1
    clocks = {sensor.position: scale * rng.uniform(-2, 2) for sensor in sensors}
    tables = {sensor.column: {"clock_offset": clocks[sensor.position]} for sensor in sensors}
    for sensor, table in zip(sensors, tables.values(), strict=True):
        table["damping"] = scale * rng.uniform(*(2, 8) if sensor.measures == "flow" else (0, 2))
        if sensor.measures == "pressure":
            table["drift"] = f"{rng.normal(0, 2 if still else 0.5) * rig.head_noise} m"
        elif still:
            table["offset"] = rng.choice([-1, 1]) * rng.uniform(2, 6) * rig.flow_noise
    return tables


def _leaks(rig, stops, rng):
    """The share, flow and table of each. They keep clear of stops, in which they would drain the line."""
    count = np.clip(round((rig.duration / DAY - 1) * 15 / 11), 0, 15)
    shares, planned = rng.permutation(np.resize(SHARES[::-1], count)).tolist(), []
    for share, (first, last) in zip(shares, pairwise(np.linspace(DAY, rig.duration, count + 1)), strict=True):
        duration, onsets = round(rng.uniform(2, 3) * HOUR), np.arange(round(first), last - 4 * HOUR)
        for stop, start in stops:
            onsets = onsets[(onsets + duration < stop - 300) | (onsets > start + 600)]
        leak = {"position": round(rng.uniform(0.03, 0.97) * rig.pipeline.length), "duration": duration}
        leak |= {"onset": rng.choice(onsets), "opening_time": rng.uniform(*rig.opening_time)}
        planned.append((share, share * rig.flow, leak))
    return planned


def _draws(rig, rng):
    """As `_leaks`, for a line at rest: each takes 1.5 to 6 m from its pressure head."""
    line, planned = rig.pipeline, []
    storage = line.transit_time / line.impedances[0]
    for k, place in enumerate(rng.permutation([0.02, 0.98, *rng.uniform(0.03, 0.97, 8)])):
        leak = {"position": round(place * line.length), "duration": round(rng.uniform(60, 180))}
        leak |= {"onset": 1.5 * HOUR + 850 * k + rng.integers(250), "opening_time": rng.uniform(0.5, 3)}
        planned.append((0, rng.uniform(1.5, 6) * storage / leak["duration"], leak))
    return planned


def _sized(rig, planned, settings):
    """The leaks' tables. A coarse trial sizes the holes, since the pressure at each onset is not known."""
    if not planned:
        return []
    tables = [leak | {"orifice_coefficient": flow / np.sqrt(2 * rig.head)} for _, flow, leak in planned]
    if rig.pipeline.name == "transfer":  # following its slight cooling would double the work
        settings = settings | {"temperature": None}
    trial = rig.simulate(leaks=tables, sample_rate=1 / 60, reaches=max(rig.reaches // 3, 3), **settings)
    for (share, flow, _), table, leak in zip(planned, tables, trial.leaks, strict=True):
        if share:
            flow = share * trial.between(leak.onset, leak.onset + leak.duration)["FT_in"].mean()
        table["orifice_coefficient"] *= flow / leak.leak_flow
    return tables


def _spoil(rig, time, values, rng):
    """Put about a fault a day into `values`, each kind in turn, and list them."""
    sensors, faults, count = rig.pipeline.sensors, [], round(rig.duration / DAY)
    scales, zeros = np.transpose(rig.pipeline.conversions)
    kinds = rng.permutation(np.resize(rng.permutation(list(FAULTS)), count)).tolist()
    onsets = np.sort(rng.integers(2 * HOUR, rig.duration - 2 * HOUR, count)).tolist()
    for onset, kind in zip(onsets, kinds, strict=True):
        shortest, longest, strikes = FAULTS[kind]
        duration = round(60 * rng.uniform(shortest, longest))
        k = rng.choice([k for k, s in enumerate(sensors) if s.measures == strikes] or len(sensors))
        first, last = np.searchsorted(time, [onset, onset + duration])
        rows, column, noise = slice(first, last), values[:, k], _noise(rig, sensors[k])
        if kind == "new meter factor":
            column[first:] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.001, 0.005)
        elif kind == "calibration":
            column[rows] = rng.normal(0, noise, last - first)
            column[last:] += rng.normal(0, 4 * noise)
        elif kind == "frozen":
            column[rows] = column[first]
        elif kind == "site silent":
            values[rows, [sensor.position == sensors[k].position for sensor in sensors]] = np.nan
        elif kind == "spikes":
            column[rng.integers(first, last, 5)] += rng.choice([-1, 1], 5) * rng.uniform(20, 200, 5) * noise
        elif kind == "garbage":
            column[rng.integers(first, last, 5)] = scales[k] * rng.choice([-9999, 32_767, 1e30], 5) + zeros[k]
        else:
            values[rows] = np.nan if kind == "all silent" else zeros
        faults.append(Fault(onset, duration, kind, "" if strikes == "all" else sensors[k].column))
    return faults


def _thin(time, column, noise, rng):
    """Keep what a historian would: a deadband, a swinging door, and a heartbeat. A silence restarts them."""
    deadband, door = rng.uniform([1, 1.5], [2, 3.5]) * noise
    beat = round(HEARTBEAT / time[1])
    for first, last in np.flatnonzero(np.diff(np.r_[False, np.isfinite(column), False])).reshape(-1, 2):
        kept = first + np.flatnonzero(past_deadband(column[first:last].copy(), deadband))
        kept = kept[past_swinging_door(time[kept], column[kept], door)]
        rows = np.arange(first, last)
        since = rows - kept[np.searchsorted(kept, rows, side="right") - 1]
        column[rows[since % beat > 0]] = np.nan
