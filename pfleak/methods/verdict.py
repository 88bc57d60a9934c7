"""What a method's finding nothing is worth: "no leak" down to some size, or "cannot tell"."""

from collections.abc import Sequence
from dataclasses import replace

from pfleak.detection.survey import DetectorRun
from pfleak.detection.unwatched import MOSTLY, NOTABLE, Gap, share_of, unwatched_warning
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.plausibility import doubts_about_no_leak
from pfleak.preparation.time_axis import brevity_warning, too_brief
from pfleak.records.record import Record


def cannot_tell(reason: str) -> Result:
    """The result for a record that no method could use."""
    return Result(detected=False, verdict="cannot tell", warnings=(reason,))


def unwatched_result(record: Record, unwatched: Sequence[Gap]) -> Result:
    """The same when it has too few live samples."""
    return cannot_tell(_reason(record, unwatched))


def _reason(record: Record, unwatched: Sequence[Gap]) -> str:
    if unwatched and share_of(unwatched, record.duration) > MOSTLY:
        return unwatched_warning(unwatched, record.duration, record.when)
    return brevity_warning(len(record), record.duration)


def is_blind(record: Record, pipeline: Pipeline, unwatched: Sequence[Gap]) -> bool:
    """Whether finding no leak in this record is no evidence."""
    return too_brief(len(record), record.duration, pipeline) or share_of(unwatched, record.duration) > MOSTLY


def with_verdict(
    result: Result,
    record: Record,
    pipeline: Pipeline,
    run: DetectorRun | None,
    unwatched: Sequence[Gap],
    has_baseline: bool,
) -> Result:
    """`result` with its verdict, and the reasons to doubt it. `run` is the detector's, if it applies."""
    share = share_of(unwatched, record.duration)
    gaps = (
        [unwatched_warning(unwatched, record.duration, record.when)] if unwatched and share > NOTABLE else []
    )
    if result.verdict != "no leak":
        return replace(result, warnings=(*result.warnings, *gaps))
    if is_blind(record, pipeline, unwatched):
        reason = _reason(record, unwatched)
        return replace(result, verdict="cannot tell", warnings=(reason, *gaps, *result.warnings))
    # A method that passes over a leak which the detector found is not as keen as the detector.
    keen = run and not any(event.kind == "leak" for event in run.events)
    return replace(
        result,
        smallest_leak=result.smallest_leak or (run.smallest_leak if run and keen else None),
        warnings=(
            *result.warnings,
            *gaps,
            *doubts_about_no_leak(record, pipeline, has_baseline=has_baseline),
        ),
    )
