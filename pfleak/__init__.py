"""Find leaks in liquid pipelines from pressure and flow records. Start with `pfleak.locate`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfleak.errors import FitError, MethodError, PfleakError, PipelineError, RecordError, SettingError

if TYPE_CHECKING:
    from pfleak import datasets, estimation
    from pfleak.archive.balance import balance
    from pfleak.archive.calibrate import calibrate
    from pfleak.archive.scan import scan
    from pfleak.evaluation.evaluate import evaluate
    from pfleak.events import Event
    from pfleak.hydraulics.simulator.simulate import simulate
    from pfleak.methods.line_model import LineModel
    from pfleak.methods.live.monitor import Monitor, detect
    from pfleak.methods.locate import locate
    from pfleak.methods.result import Leak, Result
    from pfleak.monitoring.follow import follow
    from pfleak.pipeline.calibration import Calibration
    from pfleak.pipeline.pipeline import Pipeline
    from pfleak.records.read import read
    from pfleak.records.record import Record
    from pfleak.signals.compressed import compress
    from pfleak.studies.compare import compare
    from pfleak.studies.inject import inject
    from pfleak.studies.limits import limits

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "Event",
    "FitError",
    "Leak",
    "LineModel",
    "MethodError",
    "Monitor",
    "PfleakError",
    "Pipeline",
    "PipelineError",
    "Record",
    "RecordError",
    "Result",
    "SettingError",
    "balance",
    "calibrate",
    "compare",
    "compress",
    "datasets",
    "detect",
    "estimation",
    "evaluate",
    "follow",
    "inject",
    "limits",
    "locate",
    "read",
    "scan",
    "simulate",
]

# Names load on first use, so that `import pfleak` does not wait for numba or pandas.
_HOMES = {
    "Calibration": "pipeline.calibration",
    "Event": "events",
    "Leak": "methods.result",
    "LineModel": "methods.line_model",
    "Monitor": "methods.live.monitor",
    "Pipeline": "pipeline.pipeline",
    "Record": "records.record",
    "Result": "methods.result",
    "balance": "archive.balance",
    "calibrate": "archive.calibrate",
    "compare": "studies.compare",
    "compress": "signals.compressed",
    "detect": "methods.live.monitor",
    "evaluate": "evaluation.evaluate",
    "follow": "monitoring.follow",
    "inject": "studies.inject",
    "limits": "studies.limits",
    "locate": "methods.locate",
    "read": "records.read",
    "scan": "archive.scan",
    "simulate": "hydraulics.simulator.simulate",
}
_MODULES = ("datasets", "estimation")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"pfleak.{name}")
    if name in _HOMES:
        return getattr(import_module(f"pfleak.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pfleak' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
