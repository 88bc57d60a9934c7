"""What `sir` and `ekf` have in common: each places the first leak alone, by the line's slow response."""

from collections.abc import Sequence

from pfleak.errors import MethodError
from pfleak.preparation.screening import SoundRecord

FEWEST_TRANSITS = 4  # for which a leak must show
SIGNIFICANT = 5.0  # standard errors
LIGHT_DAMPING = 0.3  # Below this, waves ring on and the friction loss says little.
LITTLE_FRICTION = (
    "This method reads the friction loss, which on this line is small beside the waves, so the "
    "position may be far out. The default method also uses the pressure wave."
)


def too_briefly(method: str, seconds: float) -> str:
    return (
        f"shows for only {seconds:.3g} s, too briefly for method {method!r} to place it. "
        "The default method uses the pressure wave"
    )


def poor_fit(columns: Sequence[str]) -> str:
    return (
        f"One leak fits {', '.join(columns)} poorly, so do not trust the position. There may be a second "
        "leak; or check each sensor's unit and position, and the bore."
    )


def another_leak(onset: float) -> str:
    return f"Another leak opens at {onset:.4g} s. The default method locates that one too."


def refuse_wrong_onset(sound: SoundRecord, onset: float) -> None:
    """For a given `onset` at which nothing shows: an error if the detector has a leak at another time."""
    for leak in sound.steps:
        raise MethodError(
            f"No leak opens at onset={onset:g} s; one does at {leak.onset:.4g} s. Leave onset out."
        )
