"""A finished evaluation."""

import os
from dataclasses import dataclass

import pandas as pd

from pfleak.files import write_text
from pfleak.pipeline.pipeline import Pipeline


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `pfleak.evaluate` returns. Its tables are in SI units; docs/evaluation.md has their columns.

    Attributes:
        trials: A row per injected leak, with every instrument working.
        thresholds: A row per setting of `false_alarms_per_year`: the false alarms, and the leaks found.
        failures: A row per failed sensor and injected leak. `trial` is its row in `trials`.
        known_leaks: The user's own, with how each fared.
        false_alarms: The archive's alarms that are neither known leaks nor known events.
        settings: What it holds for, in words.
        warnings: Those of the scan, and the leaks that could not be injected.
    """

    trials: pd.DataFrame
    thresholds: pd.DataFrame
    failures: pd.DataFrame
    known_leaks: pd.DataFrame
    false_alarms: pd.DataFrame
    pipeline: Pipeline
    settings: dict[str, str]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        from pfleak.report.evaluation import evaluation_text

        return evaluation_text(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML report to `path`, in the line's units."""
        from pfleak.report.evaluation import evaluation_page

        write_text(path, evaluation_page(self))
