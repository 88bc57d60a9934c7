"""`locate`: read the inputs, run one method, and complete its result."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

from pfleak.errors import SettingError, suggestion
from pfleak.methods.result import Result
from pfleak.pipeline.model import PipelineLike, as_pipeline
from pfleak.records.read import read

Method = Callable[..., Result]
METHODS = ("pf", "sir", "ekf", "npw", "wavefront", "gradient", "reflection")


def locate(
    data: Any,
    pipeline: PipelineLike,
    *,
    method: str | Method = "pf",
    seed: int = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> Result:
    """Find the leak in a record."""
    line = as_pipeline(pipeline)
    record = read(data, line)
    if isinstance(method, str):
        if method not in METHODS:
            raise SettingError(f"Unknown method {method!r}. {suggestion(method, METHODS)}")
        method = getattr(import_module(f"pfleak.methods.{method}"), method)
    assert callable(method)
    accepted = inspect.signature(method).parameters
    options |= {name: value for name, value in (("seed", seed), ("n_jobs", n_jobs)) if name in accepted}
    result = method(record, line, **options)
    return replace(result, method=method.__name__, pipeline=line, warnings=record.warnings + result.warnings)
