"""What a method's finding nothing is worth: "no leak" down to some size, or "cannot tell"."""

from dataclasses import replace

from pfleak.checks.plausibility import doubts_about_no_leak
from pfleak.detection.runs import DetectorRun
from pfleak.detection.unwatched import Blindness
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record


def cannot_tell(reason: str) -> Result:
    """The result for a record that no method could use."""
    return Result(detected=False, verdict="cannot tell", warnings=(reason,))


def with_verdict(
    result: Result,
    record: Record,
    pipeline: Pipeline,
    run: DetectorRun | None,
    blindness: Blindness,
    has_baseline: bool,
) -> Result:
    """`result` with its verdict, and the reasons to doubt it. `run` is the detector's, if it applies."""
    if result.verdict != "no leak":
        return replace(result, warnings=(*result.warnings, *blindness.gaps))
    if blindness.reason:
        return replace(result, verdict="cannot tell", warnings=(*blindness.warnings, *result.warnings))
    # A method that passes over a leak which the detector found is not as keen as the detector.
    keen = run and not any(event.kind == "leak" for event in run.events)
    return replace(
        result,
        smallest_leak=result.smallest_leak or (run.smallest_leak if run and keen else None),
        warnings=(
            *result.warnings,
            *blindness.gaps,
            *doubts_about_no_leak(record, pipeline, has_baseline=has_baseline),
        ),
    )
