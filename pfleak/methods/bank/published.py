"""The published bank: an SIR filter for each node, all fed by one model of the episode."""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.memory import require_memory
from pfleak.methods.bank.published_filter import FLOW_METERS, Model, run_window
from pfleak.methods.bank.scheduler import Elimination, eliminate
from pfleak.methods.episode import INFLOW, INLET_HEAD, INTERIOR, OUTFLOW, Episode
from pfleak.signals.gaps import fill_gaps

# A candidate this near the best stays, in squared errors over the noise's variance.
MARGIN = 50.0
_PULLS_PER_SETTLING = 4.0
_CALMEST = 0.15
_KEEP = 3  # the best and its two neighbours
_PUBLISHED_REACHES = 18
_NEAR_A_NODE = 0.2  # of a reach
_TABLE_FLOWS = 257
_MOST_TRANSITS_PER_SAMPLE = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of `sir`, with the defaults filled in."""

    reaches: int
    particles: int
    elimination_share: float
    window: float
    fission: float
    basis: str
    sparsity: int | None


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """One run of the bank. `tracks` holds what `run_window` recorded, for each of the `nodes` tried."""

    nodes: Ints
    elimination: Elimination
    tracks: Floats


def fitting_reaches(episode: Episode) -> int:
    """The fewest reaches, from the published 18 to twice that, which put the sensors nearest to nodes."""
    counts = np.arange(_PUBLISHED_REACHES, 2 * _PUBLISHED_REACHES + 1)
    places = np.outer(counts, _sensor_shares(episode))
    return int(counts[np.maximum(np.abs(places - places.round()).mean(axis=1), _NEAR_A_NODE).argmin()])


class Bank:
    """An episode laid on the grid, ready to be diagnosed.

    Attributes:
        positions: Of the nodes, in metres from the inlet; a wave takes equal times between them.
        time: Of each filter step, in seconds of the record.
    """

    def __init__(self, episode: Episode, settings: Settings, seed: int) -> None:
        self._episode, self._settings, self._random = episode, settings, np.random.default_rng(seed)
        pipeline = episode.calibration.pipeline
        entry, leaving = pipeline.travel_time(episode.span)
        self._transit = leaving - entry
        period = min(trace.period for trace in episode.traces[INFLOW:])
        # Waves that cross many times between two samples are never seen, so the model may slow them.
        self.time_step = max(self._transit, period / _MOST_TRANSITS_PER_SAMPLE) / settings.reaches
        self._start = max(episode.onset - self._transit / 2 - period, 0.0)
        self._check_memory(period)
        self.positions = pipeline.position_after(np.linspace(entry, leaving, settings.reaches + 1))
        steps, readings, precisions = self._samples()
        self.time = self._start + self.time_step * steps
        opening = episode.settled - episode.onset
        # The leak flow is followed closely while it opens, then calmly, lest its jitter hide the position.
        self._agility = np.maximum((opening / np.maximum(self.time - episode.onset, opening)) ** 2, _CALMEST)
        flows = self._table_flows()
        self._model = Model(
            impedance=self._impedances(),
            losses=np.ascontiguousarray(np.diff(episode.loss(flows, self.positions), axis=0)),
            lowest_flow=flows[0],
            flow_spacing=flows[1] - flows[0],
            end_heads=self._end_heads(steps[-1]),
            sample_steps=np.append(0, steps),
            taps=np.r_[
                settings.reaches + 1, 2 * settings.reaches + 1, settings.reaches * _sensor_shares(episode)
            ],
            readings=readings,
            precisions=precisions,
            # A particle's leak flow must last until its wave has reached a meter.
            memory=np.exp(-2 * np.diff(self.time, prepend=self._start) / self._transit),
            pull=self._pull(precisions),
            scatter=np.empty((0, 0)),
            offsets=np.empty(0),
        )

    def diagnose(self, nodes: Ints, n_jobs: int | None, *, on_flows_too: bool = False) -> Diagnosis:
        """Run a filter for each of `nodes`, judged on the interior pressures, with new random numbers."""
        model, judges = self._with_draws(), 0 if on_flows_too else FLOW_METERS
        windows = ((self.time - self._start) // self._settings.window).astype(np.int64)
        edges = [0, *(np.flatnonzero(np.diff(windows)) + 1).tolist(), len(windows)]
        start = self._first_particles()
        particles = [start.copy() for _ in nodes]
        tracks = np.zeros((len(nodes), len(self.time), len(model.taps) + 2))
        costs, places = [0.0] * len(nodes), nodes.tolist()

        def advance(k: int, window: int) -> float:
            costs[k] += run_window(
                model, particles[k], places[k], edges[window], edges[window + 1], judges, tracks[k]
            )
            return costs[k]

        share = self._settings.elimination_share
        outcome = eliminate(
            advance, len(nodes), len(edges) - 1, share=share, keep=_KEEP, margin=MARGIN, n_jobs=n_jobs
        )
        return Diagnosis(nodes, outcome, tracks)

    def cost(self, track: Floats) -> float:
        """The squared error of a track on every sensor."""
        errors = track[:, :-2] - self._model.readings
        return float(np.sum(self._model.precisions * errors**2))

    def _check_memory(self, period: float) -> None:
        reaches, particles = self._settings.reaches, self._settings.particles
        duration = self._episode.stop - self._start
        steps, samples = duration / self.time_step, duration / max(period, self.time_step)
        per_filter = (2 * reaches + 3) * particles + samples * len(self._episode.traces)
        size = 8 * (reaches * per_filter + 2 * samples * particles + 4 * steps)
        require_memory(
            size, f"A bank of {reaches} reaches and {particles} particles", "Lower reaches or particles."
        )

    def _samples(self) -> tuple[Ints, Floats, Floats]:
        """The time steps that have a reading, and at each the sensors' mean readings and their precisions."""
        episode, steps, values = self._episode, [], []
        for trace in episode.traces[INFLOW:]:
            inside = (trace.time > self._start + self.time_step / 2) & (trace.time <= episode.stop)
            steps.append(np.rint((trace.time[inside] - self._start) / self.time_step).astype(np.int64))
            values.append(trace.values[inside])
        sampled = np.unique(np.concatenate(steps))
        rows = [np.searchsorted(sampled, own) for own in steps]
        counts = np.column_stack([np.bincount(own, minlength=len(sampled)) for own in rows])
        sums = np.column_stack([np.bincount(*pair, len(sampled)) for pair in zip(rows, values, strict=True)])
        precisions = counts / episode.noise[INFLOW:] ** 2
        # Until the filters have caught up with the leak, their lag would decide the elimination.
        precisions[self._start + sampled * self.time_step < episode.settled, FLOW_METERS:] = 0
        return sampled, sums / np.maximum(counts, 1), precisions

    def _pull(self, precisions: Floats) -> Floats:
        """Ties the leak flow to the imbalance, or a filter at a wrong node would shrink its leak to fit."""
        both = np.flatnonzero(precisions[:, :FLOW_METERS].all(axis=1))
        pull, gaps = np.zeros(len(precisions)), np.diff(self.time[both], prepend=self._start)
        pull[both] = -np.expm1(-_PULLS_PER_SETTLING * gaps / self._episode.settling)
        return pull * self._agility

    def _end_heads(self, steps: int) -> Floats:
        """The model's input at each time step, with missing samples rebuilt by OMP."""
        episode, settings, heads = self._episode, self._settings, []
        wanted = self._start + self.time_step * np.arange(1, steps + 1)
        densest = max(episode.traces, key=lambda trace: len(trace.time))
        # The stretch before the leak helps the fit, and keeps the leak's front off its edge.
        first = max(2 * self._start - episode.stop, densest.time[0])
        times = densest.time[densest.time >= first][0] + np.arange(
            0, episode.stop - first + densest.period / 2, densest.period
        )
        for trace in episode.traces[:INFLOW]:
            filled = fill_gaps(trace, times, basis=settings.basis, sparsity=settings.sparsity)
            heads.append(_resampled(times, filled, wanted, self.time_step))
        return np.column_stack(heads)

    def _table_flows(self) -> Floats:
        episode = self._episode
        seen = np.concatenate(
            [
                t.values[(t.time >= self._start) & (t.time <= episode.stop)]
                for t in episode.traces[INFLOW:INTERIOR]
            ]
        )
        return np.linspace(
            seen.min() - 2 * episode.first_guess, seen.max() + 2 * episode.first_guess, _TABLE_FLOWS
        )

    def _impedances(self) -> Floats:
        """Each reach's mean impedance, which keeps the inertia of one that straddles a joint."""
        pipeline = self._episode.calibration.pipeline
        inertia = np.append(
            0, np.cumsum(pipeline.impedances * np.diff(pipeline.travel_time(pipeline.joints)))
        )
        return (
            np.diff(np.interp(self.positions, pipeline.joints, inertia))
            * self._settings.reaches
            / self._transit
        )

    def _with_draws(self) -> Model:
        """All candidates share these draws, so that luck does not decide an elimination."""
        memory = self._model.memory
        scatter = self._random.standard_normal((len(memory), self._settings.particles))
        scatter -= scatter.mean(axis=1, keepdims=True)
        scatter *= (
            self._settings.fission
            * self._episode.first_guess
            * (self._agility * np.sqrt(1 - memory**2))[:, None]
        )
        return self._model._replace(scatter=scatter, offsets=self._random.random(len(memory)))

    def _first_particles(self) -> Floats:
        levels = self._episode.levels(self._start)
        flow = (levels[INFLOW] + levels[OUTFLOW]) / 2
        losses = self._episode.loss(flow, self.positions)
        state = np.r_[levels[INLET_HEAD] + losses[0] - losses, np.full(len(losses), flow), 0]
        return np.tile(state[:, None], self._settings.particles)


def _sensor_shares(episode: Episode) -> Floats:
    """Where the interior sensors are, as shares of the travel time along the span."""
    pipeline = episode.calibration.pipeline
    places = pipeline.travel_time([trace.position for trace in episode.traces[INTERIOR:]])
    return np.interp(places, pipeline.travel_time(episode.span), [0, 1])


def _resampled(times: Floats, values: Floats, wanted: Floats, step: float) -> Floats:
    """The mean over `step` around each wanted time, so that no sample is skipped."""
    if len(times) < 2 or step <= times[1] - times[0]:
        return np.interp(wanted, times, values)
    low, high = (
        np.clip(wanted + side * step / 2, times[0] + (side > 0) * step, times[-1] - (side < 0) * step)
        for side in (-1, 1)
    )
    area = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
    return (np.interp(high, times, area) - np.interp(low, times, area)) / (high - low)
