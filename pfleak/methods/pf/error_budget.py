"""What limits a position: its standard error, split by cause."""

import numpy as np

from pfleak.methods.pf.refinement import Located
from pfleak.methods.pf.uneven_pipe import uneven_pipe

_PARAMETERS = {
    "friction": ("friction", "zone_friction", "curvature"),
    "wave speed": ("speed", "zone_speed", "impedance", "creep"),
}


def error_budget(located: Located, leak: int) -> dict[str, float]:
    """Metres by cause, whose squares add up to the variance that the leak's interval shows.

    To first order the position is a weighted sum of the readings and of what was assumed of the line. Each
    assumption is as uncertain as its prior says, so the squared weights are the shares.
    """
    line, _, prior, _, fit = located.estimate
    columns = line.model.columns
    column = line.places[leak]
    squares = (fit.covariance[np.searchsorted(prior.free, column)] @ fit.jacobian) ** 2
    assumed = np.zeros(len(prior.mean))
    assumed[prior.free] = squares[len(fit.misfits) :]
    parts = {
        cause: sum(assumed[np.asarray(columns[name], int)].sum() for name in names)
        for cause, names in _PARAMETERS.items()
    }
    delays = located.delays
    parts["clocks"] = np.sum((delays.pulls(column) * delays.timing.allowance.spread) ** 2) if delays else 0.0
    parts["noise"] = max(squares.sum() - sum(parts.values()), 0.0)
    parts["friction"] += uneven_pipe(located.estimate, leak)[1] ** 2
    parts["model"] = located.model_error**2
    scale = located.posteriors[leak].error / np.sqrt(sum(parts.values()))
    return {cause: float(scale * np.sqrt(part)) for cause, part in sorted(parts.items(), key=lambda p: -p[1])}
