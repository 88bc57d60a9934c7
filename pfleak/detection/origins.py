"""Where a lasting change came from, by the steady levels before and after it."""

from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.corroboration import Comparison
from pfleak.detection.layout import Layout
from pfleak.hydraulics.elements import Element, Law, between_ends
from pfleak.hydraulics.steady import flow_terms, head_terms
from pfleak.preparation.calibration import Calibration
from pfleak.preparation.leak_patterns import LeakPatterns

_PLACES = 401
# As shares of the line: a loss that is surely this near an end is in the station there; and sensors that
# cannot clear the pipe further than this from a branch leave the loss a leak.
_STATION, _AROUND_A_BRANCH = 0.0125, 0.1
_SURE, _CLEARLY_ELSEWHERE = 2.0, 4.0  # standard errors
_FRICTION_ERROR = 0.005  # of the change in head loss, at the least
_ALSO_MOVED = 0.25  # of the largest mover's power


def movers(layout: Layout, seen: Comparison) -> list[Element]:
    """The elements that moved, the strongest first.

    An element that only answers a change takes power from it: its own ΔH·ΔQ is negative. One that makes
    the change supplies that power.
    """
    calibration = _midway(layout, seen)
    steady, chain, probes = calibration.steady, layout.chain, calibration.probes
    errors, change = _errors(seen, calibration, calibration.friction_error), seen.change[seen.present]
    responses, count = steady.responses(probes), len(steady.flows)
    # Where the sensors leave the cause open, the least change that explains them is taken.
    scales = np.where(np.arange(responses.shape[1]) < count, 1 / chain.impedances.mean(), 1.0)
    causes = scales * np.linalg.lstsq(responses * scales / errors[:, None], change / errors, rcond=1e-6)[0]
    flows, heads = causes[:count], causes[count:]

    elements = between_ends(chain.elements, (0.0, layout.pipeline.length))
    places = np.array([element.position for element in elements])
    flow = flow_terms(chain, np.nextafter(places, np.inf)) @ flows
    head = head_terms(chain, places) @ heads - steady.loss_responses(places) @ flows
    supplied = np.zeros(len(elements))
    supplied[0], supplied[-1] = heads[0] * flows[0], -head[-1] * flow[-1]
    for index, element in enumerate(elements[1:-1], 1):
        own = 1 + chain.of_law(element.law).index(element)
        supplied[index] = heads[own] * flow[index] if element.law is Law.SERIES else -flows[own] * head[index]
    order = np.argsort(-supplied)
    return [elements[index] for index in order if supplied[index] >= _ALSO_MOVED * supplied[order[0]] > 0]


def offtake(layout: Layout, seen: Comparison, loss: float, unmetered: Sequence[Element]) -> Element | None:
    """The end or the `unmetered` branch at which a settled change of `loss` surely lies, if any."""
    calibration, length = _midway(layout, seen), layout.pipeline.length
    probes, places = calibration.probes, np.linspace(0, length, _PLACES)
    places[[0, -1]] = 1e-6 * length, (1 - 1e-6) * length
    blur = max(_FRICTION_ERROR, calibration.friction_error if unmetered else 0.0)
    leaks = LeakPatterns.of(
        calibration.steady, probes, places, seen.change[seen.present], _errors(seen, calibration, blur)
    )
    scores = np.sign(loss) * leaks.scores
    # Levels that nothing explains have not settled, or a sensor is wrong; then the loss stays a leak.
    unexplained, chance = float(leaks.changes @ leaks.changes), _CLEARLY_ELSEWHERE**2 + 2 * len(leaks.changes)
    if unmetered:
        # The patterns leave out what the branches could explain, so they vanish near them.
        hidden = abs(loss) * np.linalg.norm(leaks.patterns, axis=1) < _CLEARLY_ELSEWHERE
        costs = np.sum((leaks.changes - loss * leaks.patterns) ** 2, axis=1)
        elsewhere = unexplained > min(chance, costs.min() + _CLEARLY_ELSEWHERE**2)
        away = np.abs(places[:, None] - [branch.position for branch in unmetered]).min(axis=1)
        if elsewhere or away[hidden].max(initial=0) > _AROUND_A_BRANCH * length:
            return None
        causes = np.linalg.lstsq(calibration.steady.responses(probes), seen.change[seen.present])[0]
        shunts = layout.chain.of_law(Law.SHUNT)
        return max(unmetered, key=lambda branch: np.sign(loss) * causes[1 + shunts.index(branch)])
    likely = places[scores**2 >= scores.max() ** 2 - _SURE**2] / length
    ends = between_ends((), (0.0, length))
    metered = [
        np.any(np.abs(probes.positions[kind] - end.position) < _STATION * length)
        for end in ends
        for kind in (probes.is_head, probes.is_flow)
    ]
    # A changing liquid moves the grade line by itself, so the levels are then sure of nothing.
    if (
        layout.liquid_varies
        or not all(metered)
        or scores.max() <= 0
        or unexplained - scores.max() ** 2 > chance
    ):
        return None
    return ends[0] if likely.max() < _STATION else ends[1] if likely.min() > 1 - _STATION else None


def _midway(layout: Layout, seen: Comparison) -> Calibration:
    """Friction is nearly quadratic, so its slope midway through a change is right for the whole of it."""
    return layout.calibration(seen.before.mean(axis=0) + seen.change / 2, seen.noise, seen.present)


def _errors(seen: Comparison, calibration: Calibration, friction_error: float) -> Floats:
    probes, change = calibration.probes, seen.change[seen.present]
    flows = np.abs(change[probes.is_flow])
    resistance = np.ptp(calibration.steady.resistance(probes.positions))
    blur = friction_error * resistance * (flows.mean() if len(flows) else 0.0) / np.sqrt(2)
    return np.hypot(seen.white_error(np.eye(len(seen.noise)))[seen.present], blur * probes.is_head)
