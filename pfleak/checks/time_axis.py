"""Checks that a record's times can be those of its line, before any work is sized by them."""

from pfleak.errors import RecordError
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import DAY

# Of a wave's transit. In less, a leak's wave reaches no second sensor even on a closely gauged line.
_SHORTEST_RECORD = 0.1
# Seconds between samples. Daily totals are the slowest that a line is metered, and nothing is monthly.
_SLOW, _SLOWEST = 1.5 * DAY, 31 * DAY
_FEWEST_SAMPLES = 40  # the detector takes the first 32 to learn the noise
_UNIT = "The time column is probably not in seconds: give its unit with time_unit (--time-unit)."


def check_time_axis(
    source: str, samples: int, duration: float, period: float, pipeline: Pipeline
) -> list[str]:
    """Warnings for times that look odd; a RecordError for those that no method could use."""
    if samples < 2:
        return []
    transit = pipeline.transit_time
    brief = (
        f"{samples:,} samples span only {duration:.3g} s, and a wave takes {transit:.3g} s to cross the line."
    )
    sparse = f"samples are {period / DAY:,.1f} days apart."
    few = samples < _FEWEST_SAMPLES  # Then no unit of time would help.
    if duration < _SHORTEST_RECORD * transit:
        if few:
            raise RecordError(
                f"{source}: too few samples. It has {samples}, over {duration:.3g} s. Give at least "
                f"{_FEWEST_SAMPLES}, over more than the {transit:.3g} s that a wave takes to cross the line."
            )
        raise RecordError(f"{source}: its {brief} {_UNIT}")
    if period > _SLOWEST:
        raise RecordError(f"{source}: its {sparse} {_UNIT}")
    if duration < transit and not few:
        return [f"The {brief} Check the time unit, or give a longer record."]
    return [f"The {sparse} {_UNIT}"] if period > _SLOW else []


def brevity_warning(samples: int, duration: float, pipeline: Pipeline) -> str | None:
    """For a record so short that a leak could not have been told from its start."""
    if samples >= _FEWEST_SAMPLES and duration >= pipeline.transit_time:
        return None
    count = "1 sample" if samples == 1 else f"{samples:,} samples over {duration:,.4g} s"
    cause = "The record has too few samples. " if samples < _FEWEST_SAMPLES else ""
    return f"{cause}With only {count}, a leak could go unseen. Give a longer record."
