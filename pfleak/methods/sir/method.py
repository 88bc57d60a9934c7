"""The published particle-filter bank: a filter per node, eliminated on the interior pressures."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.errors import MethodError
from pfleak.methods.classic.each_leak import OPEN_FROM_THE_START, no_position, unplaced
from pfleak.methods.classic.intervals import Undetermined
from pfleak.methods.classic.panels import record_panel
from pfleak.methods.evidence import DISTANCE_LABEL, Panel, Series, elimination_panel
from pfleak.methods.needs import NEEDS, require
from pfleak.methods.result import Leak, Result
from pfleak.methods.sir.bank import Bank, Diagnosis
from pfleak.methods.sir.first_leak import FirstLeak
from pfleak.methods.sir.grid import SirSettings, fitting_reaches
from pfleak.methods.sir.leg import END_SHARE
from pfleak.methods.slow_response import (
    another_leak,
    refuse_wrong_onset,
)
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import SoundRecord
from pfleak.settings import require_choice, require_count, require_number
from pfleak.signals.recovery import BASES

_WINDOWS = 20  # On the published rig this makes a window 3 s, a fifth of the leak's transient.


def sir(
    sound: SoundRecord,
    *,
    reaches: int | None = None,
    particles: int = 30,
    elimination_share: float = 0.2,
    window: float | None = None,
    fission: float = 0.015,
    basis: str | None = None,
    sparsity: int | None = None,
    onset: float | None = None,
    baseline: SoundRecord | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Result:
    """Locate the first leak at a node of the grid, or midway between two. It gives no interval.

    Args:
        sound: With pressure and flow at both ends, and a pressure between them.
        reaches: Of the grid; by default 18 to 36, so that the interior sensors fall near nodes.
        particles: In each node's filter.
        elimination_share: Of the live candidates, dropped after each window. One that the readings
            cannot yet tell from the best stays.
        window: Seconds between eliminations; by default a twentieth of the time with the leak.
        fission: The spread of the particles' leak flows, as a share of the flow imbalance.
        basis: In which OMP rebuilds the end heads: "ramps", "fourier", "cosine" or "wavelet". By default
            only heads with gaps are rebuilt, in whatever suits them.
        sparsity: The most atoms of that basis, or else of the published "fourier"; by default chosen from
            the data.
        onset: Seconds from the first sample, in place of the detector's.
        baseline: A leak-free record of the same line, for a record that leaks from its start.
        seed: Of the particles' random numbers.
        n_jobs: Threads. The result does not depend on it.
    """
    for name, count, least in (("reaches", reaches, 3), ("sparsity", sparsity, 1)):
        if count is not None:
            require_count(name, count, least)
    if window is not None:
        require_number("window", window, 1e-6)
    require_count("particles", particles, 2)
    require_number("elimination_share", elimination_share, 0, 1)
    require_number("fission", fission, 1e-3, 10)
    if basis is not None:
        require_choice("basis", basis, BASES)

    _require_metered_ends(sound)
    alarms = sound.steps if onset is None else []
    if not alarms and onset is None and baseline is None:
        return _result(sound)
    start = alarms[0].onset if alarms else onset or 0.0
    known = unplaced(alarms[0]) if alarms else None
    try:
        leak = FirstLeak(sound, start, baseline)
        if not (known or leak.is_real):
            refuse_wrong_onset(sound, start)
            return _result(sound)
        known = known or Leak(onset=start, leak_flow=leak.flow, duration=leak.closed and leak.closed - start)
        leg, rough = leak.leg()
    except Undetermined as reason:
        if known is None:
            raise MethodError(f"Method 'sir': {reason}.") from None
        return _result(sound, known, [no_position(start, reason)])

    settings = SirSettings(
        reaches=reaches or fitting_reaches(leg),
        particles=particles,
        elimination_share=elimination_share,
        window=window or (leg.stop - leg.onset) / _WINDOWS,
        fission=fission,
        basis="fourier" if sparsity and not basis else basis,
        sparsity=sparsity,
    )
    bank = Bank(leg, settings, seed, n_jobs)
    first = final = bank.diagnose(np.arange(1, settings.reaches))
    # Leaks on either side of the interior sensors can look alike to them, but not to the meters.
    if (doubts := first.fit.doubts()) or np.abs(first.contenders - first.node).max() > 1:
        final = bank.diagnose(first.nodes if doubts else first.contenders, on_flows_too=True)
        doubts = final.fit.doubts()
    fit, places = final.fit, bank.grid.positions[first.nodes]
    bank_panels = elimination_panel(first.elimination, places), _cost_panel(first, places, fit.position)
    return _result(
        sound,
        replace(fit.leak(), node=final.node, duration=known.duration, particles=final.particles),
        [
            *leak.limits(leg, rough, fit.position),
            *_ambiguity(sound.pipeline, bank.grid.positions, final.contenders),
            *doubts,
        ],
        settings=asdict(settings) | {"time_step": bank.grid.time_step, "diagnoses": 1 + (final is not first)},
        evidence=(*fit.signal_panels(), *bank_panels, *fit.leak_panels()),
    )


def _require_metered_ends(sound: SoundRecord) -> None:
    require("sir", sound.traces)
    heads, flows = ([t.position for t in sound.traces if t.kind == kind] for kind in ("head", "flow"))
    if max(flows[0] - heads[0], heads[-1] - flows[-1]) > END_SHARE * sound.pipeline.length:
        raise MethodError(
            f"Method 'sir' needs {NEEDS['sir'].in_words}. The flow meters span {flows[0]:g} to "
            f"{flows[-1]:g} m, and the pressure sensors {heads[0]:g} to {heads[-1]:g} m. "
            "The default method takes sensors anywhere."
        )


def _result(
    sound: SoundRecord, leak: Leak | None = None, warnings: Sequence[str] = (), **fields: Any
) -> Result:
    """With `leak` first, and the detector's other leaks after it."""
    others, notes = sound.leaks, [*sound.warnings, *warnings]
    if leak is not None:
        onset = leak.onset or 0.0
        alike = [event for event in others if (event.onset > 0) == (onset > 0)]
        own = min(alike, key=lambda event: abs(event.onset - onset), default=None)
        others = [event for event in others if event is not own]
    for event in others:
        notes.append(
            another_leak(event.onset)
            if event.onset > 0
            else no_position(0, f"{OPEN_FROM_THE_START}. Give a leak-free record as baseline=")
        )
    leaks = (*([leak] if leak else []), *map(unplaced, others))
    fields["evidence"] = fields.get("evidence") or (record_panel(sound),)
    return Result(detected=bool(leaks), leaks=leaks, warnings=tuple(notes), **fields)


def _ambiguity(pipeline: Pipeline, positions: Floats, contenders: Ints) -> list[str]:
    if contenders[-1] - contenders[0] <= max(2, len(positions) // 10):
        return []
    span = pipeline.display_units.span(*positions[contenders[[0, -1]]])
    return [
        f"After a second diagnosis, nodes from {span} still fit about equally well. "
        "The default method gives an interval."
    ]


def _cost_panel(diagnosis: Diagnosis, places: Floats, position: float) -> Panel:
    costs, last = diagnosis.elimination.costs, diagnosis.elimination.windows_run - 1
    excess = (costs - np.nanmin(costs, axis=1, keepdims=True))[last, np.arange(len(last))]
    excess /= np.maximum(np.sum(costs > 0, axis=0), 1)
    series = Series("candidates", places, excess), Series("candidates", places, excess, "markers")
    y_label = "χ² above the best, per window"
    return Panel("Cost along the pipe", DISTANCE_LABEL, y_label, series, (("leak", position),))
