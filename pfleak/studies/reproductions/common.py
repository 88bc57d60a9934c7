"""What the reproductions share: how they are run, and the tables that they give."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from pfleak.studies.compare import compare

HEADER = ("Figure", "Published", "Ours")


class Findings(NamedTuple):
    """A table of text under its title. The first row is the header."""

    title: str
    caption: str
    rows: list[tuple[str, ...]]


@dataclass(frozen=True)
class Effort:
    """`quick` cuts the number of records, so that its figures scatter more."""

    quick: bool = False
    n_jobs: int | None = None
    progress: bool = False

    def records(self, full: int) -> int:
        """How many records to draw."""
        return max(full // 12, 2) if self.quick else full

    def rows(self, methods: Any, scenario: Any, full: int, **options: Any) -> dict[Any, pd.DataFrame]:
        """A study's rows, by method."""
        options |= {"bounds": False, "n_jobs": self.n_jobs, "progress": self.progress}
        study = compare(methods, scenario, repeats=self.records(full), **options)
        return dict(iter(study.results.groupby("method", sort=False)))


def mean_error(rows: pd.DataFrame) -> str:
    """As a share of the length."""
    return _of_located(rows, f"{rows.error_pct.mean():.2f}%")


def mean_and_worst(rows: pd.DataFrame) -> str:
    """As shares of the length."""
    return _of_located(rows, f"mean {rows.error_pct.mean():.2f}%, worst {rows.error_pct.max():.2f}%")


def error_range(rows: pd.DataFrame) -> str:
    """In metres."""
    errors = rows.error.abs()
    return _of_located(rows, f"{errors.min():.0f}–{errors.max():.0f} m, mean {errors.mean():.0f} m")


def delays(rows: pd.DataFrame) -> str:
    """From the leak's start to the alarm."""
    missed = f" ({rows.delay.count()} of {len(rows)} found)" if rows.delay.hasnans else ""
    return f"median {rows.delay.median():.0f} s, worst {rows.delay.max():.0f} s{missed}"


def _of_located(rows: pd.DataFrame, figure: str) -> str:
    """A mean over the easy records alone would flatter, so the count goes with it."""
    located = rows.error.count()
    if located == len(rows):
        return figure
    return f"{figure} ({located} of {len(rows)} located)" if located else f"none of {len(rows)} located"
