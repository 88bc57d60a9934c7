"""Stirs that lose nothing: which end, station or branch they came from."""

from typing import Any

import numpy as np

from pfleak.detection.history import History
from pfleak.detection.onsets import Arrival, first_arrival, fit_ramp
from pfleak.events import Log
from pfleak.hydraulics.elements import Element, between_ends
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.layout import Layout

ABRUPT = 15.0  # s: a change at the supply end that is over sooner is a pump's
ALSO_MOVED = 0.25  # of the largest mover's work


def report_operation(
    layout: Layout,
    history: History,
    log: Log,
    estimator: Estimator,
    numbers: np.ndarray,
    fronts: dict[int, Arrival],
) -> None:
    """List what stirred the line in some epochs."""
    epochs, levels = estimator.epochs(numbers), estimator.readings(numbers)["level"]
    begin, stop = int(epochs["row"][0]), int(epochs["row"][-1]) + 1
    column = first_arrival(fronts)
    evidence = {
        f"change in {name}": size
        for name, size in zip(layout.columns, (levels[-1] - levels[0]).tolist(), strict=True)
    }
    # On a bare pipe, a stop or a start is one operation, though both ends take part.
    for element, flow in movers(layout, estimator, numbers)[: None if layout.chain.elements else 1]:
        fields: dict[str, Any]
        if element.kind == "end":
            meters = [
                c
                for c in fronts
                if layout.is_flow[c]
                and (layout.positions[c] < layout.pipeline.length / 2) == (element.position == 0)
            ]
            timer = (meters or [column])[0]
            ramp = fit_ramp(history.values(begin, stop)[:, timer], begin, fronts[timer].height)
            abrupt = (ramp.length - 1) * history.tick <= max(ABRUPT, layout.pipeline.transit_time / 2)
            supplies = (element.position == 0) == (flow >= 0)
            manner = "An abrupt" if abrupt else "A gradual"
            reason = f"{manner} change came from the {element.name}. No lasting loss followed."
            fields = {"kind": "pump change" if supplies and abrupt else "valve change", "reason": reason}
        else:
            key = "branch" if element.kind == "branch" else "station"
            reason = f"A change came from the {element.kind} {element.name}. No lasting loss followed."
            fields = {"kind": f"{element.kind} change", key: element.name, "reason": reason}
            if element.kind == "branch" and not layout.on_branch(element.name).any():
                fields["leak_flow"] = flow
        log.add(
            onset=history.time(fronts[column].ramp.onset),
            alarm=history.known(estimator.next * estimator.rows - 1),
            evidence=evidence,
            **fields,
        )


def movers(layout: Layout, estimator: Estimator, numbers: np.ndarray) -> list[tuple[Element, float]]:
    """The elements that moved in some epochs, the strongest first: each with its flow, or a branch's change.

    An element that only answers a change takes power from it: its own ΔH·ΔQ is negative. One that makes
    the change supplies that power.
    """
    grid, at, means = estimator.grid, estimator.at, estimator.means(numbers)
    changes, links = means - means[0], np.flatnonzero(grid.inertia == 0)
    heads, draws = (
        np.pad(changes[:, : at.flow], [(0, 0), (1, 1)]),
        changes[:, at.loss - len(grid.draws) : at.loss],
    )
    work = np.r_[
        (np.diff(heads)[:, links] * changes[:, at.flow + links]).sum(axis=0),
        -(changes[:, grid.draws] * draws).sum(axis=0),
    ]
    elements = [*between_ends(tuple(grid.stations), (0.0, layout.pipeline.length)), *grid.branches]
    flows = np.r_[means[:, at.flow + links].mean(axis=0), draws[-1]].tolist()
    return [(elements[k], flows[k]) for k in np.argsort(-work) if work[k] >= ALSO_MOVED * work.max() > 0]
