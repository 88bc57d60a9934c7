"""The checks that `locate` makes on a record, made on a few windows of an archive."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from pfleak.archive.cache import Cache, Job
from pfleak.archive.daily_totals import Day
from pfleak.archive.stream import Stream
from pfleak.checks.plausibility import check_plausibility
from pfleak.detection.swapped_meters import (
    SwapEvidence,
    checked_period,
    is_settled,
    swap_evidence,
    swap_warning,
)
from pfleak.detection.unwatched import is_mostly_still
from pfleak.errors import PfleakError
from pfleak.signals.bad_readings import without_bad_readings
from pfleak.tracking.resting import with_inferred_ends

_CHECKED_SAMPLES = 2000  # enough for steady levels, and for the detector to learn the noise


def level_checks(stream: Stream, days: Sequence[Day], cache: Cache) -> tuple[str | None, list[str]]:
    """What contradicts the pipeline all through the archive, if anything; and warnings.

    A wrong description shows at the start, the middle and the end; a passing fault at only one of them.
    """
    sampled = [day for day in days if day.period]
    first, middle, last = sampled[0], sampled[len(sampled) // 2], sampled[-1]
    starts = first.start, (middle.start + middle.last) / 2, last.last - _CHECKED_SAMPLES * last.period
    windows = [
        stream.between(start, start + _CHECKED_SAMPLES * day.period)
        for start, day in zip(starts, (first, middle, last), strict=True)
    ]
    findings = [cache.one(Job(window.key("levels"), partial(_findings, window))) for window in windows]
    judged = [found for found in findings if found]
    errors = [found["error"] for found in judged if found["error"]]
    if 2 * len(errors) > len(judged):
        return f"The samples contradict the pipeline file, so no leak is listed. {errors[0]}", []
    warnings = [f"Some samples contradict the pipeline file, so leaks may be missed. {e}" for e in errors]
    return None, warnings + (judged[0]["warnings"] if judged else [])


def swapped_meters(
    stream: Stream, days: Sequence[Day], oddities: Sequence[float], false_alarms_per_year: float, cache: Cache
) -> str | None:
    """The warning, if the end meters are swapped.

    The samples around the filter's first oddities raise the suspicion. Since it would void every leak, the
    whole archive must bear it out.
    """
    rate, evidence, checked = false_alarms_per_year, list[SwapEvidence](), -math.inf

    def evidence_in(part: Stream) -> SwapEvidence:
        job = Job(part.key("swap", rate), partial(swap_evidence, part.batches, part.pipeline, rate))
        return SwapEvidence(*cache.one(job))

    for onset in oddities:
        if onset >= checked and not is_settled(evidence):
            period = next((day.period for day in days if day.period and onset < day.last), 0.0)
            window = stream.between(*checked_period(stream.pipeline, period, onset))
            evidence, checked = [*evidence, evidence_in(window)], window.last
    return swap_warning(stream.pipeline, evidence) and swap_warning(stream.pipeline, [evidence_in(stream)])


def _findings(window: Stream) -> dict[str, Any] | None:
    """None for a window without live samples."""
    if next(window.batches(), None) is None:
        return None
    record = window.record()[0]
    if is_mostly_still(record, window.pipeline):
        return None
    record = without_bad_readings(record, window.pipeline)
    line, inferred = with_inferred_ends(window.pipeline, record)
    try:
        return {"error": None, "warnings": inferred + check_plausibility(record, line)}
    except PfleakError as error:
        return {"error": str(error), "warnings": []}
