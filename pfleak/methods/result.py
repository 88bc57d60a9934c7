"""The one result type that every method returns."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from pfleak.errors import RecordError
from pfleak.files import require_format_version, write_text
from pfleak.methods.context import Context
from pfleak.methods.evidence import Coverage, Panel, Series
from pfleak.methods.particles import COLUMNS, ParticleRows
from pfleak.methods.plain import FrozenMapping, finite, finite_pair, jsonable
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.route import length_warnings, point_at
from pfleak.settings import require_choice

if TYPE_CHECKING:
    import pandas as pd

Verdict = Literal["leak", "no leak", "cannot tell"]
FORMAT_VERSION = 3
_FORMAT = "pfleak result"
_BULKY_FIELDS = ("particles", "pipeline", "evidence", "coverage", "context")


@dataclass(frozen=True, kw_only=True)
class Leak:
    """One leak, in SI units. A field that the method cannot estimate is None.

    Attributes:
        position: Metres from the inlet.
        position_interval: 95% interval (low, high).
        node: The surviving grid node, for the bank methods.
        leak_flow: m³/s, mean while fully open.
        orifice_coefficient: λ in q = λ√h, m^2.5/s, where h is the pressure head at the leak.
        onset: Seconds from the first sample.
        onset_time: The onset by the record's clock, when it has timestamps.
        duration: Seconds until the leak closed; None while it is open at the record's end.
        volume: m³ lost until it closed or the record ended.
        volume_interval: 95% interval (low, high).
        particles: The rows of `posterior`.
        coordinates: (longitude, latitude) in degrees, when the pipeline has a route.
        error_budget: What limits the position: metres of standard error from each of "noise", "clocks",
            "friction", "wave speed" and "model", largest first. They add as squares.
    """

    position: float | None = None
    position_interval: tuple[float, float] | None = None
    node: int | None = None
    leak_flow: float | None = None
    orifice_coefficient: float | None = None
    onset: float | None = None
    onset_time: datetime | None = None
    duration: float | None = None
    coordinates: tuple[float, float] | None = None
    error_budget: Mapping[str, float] | None = field(default=None, compare=False)
    volume: float | None = None
    volume_interval: tuple[float, float] | None = None
    particles: ParticleRows | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        values = vars(self)
        for name in ("position", "leak_flow", "orifice_coefficient", "onset", "duration", "volume"):
            values[name] = finite(values[name])
        for name in ("position_interval", "coordinates", "volume_interval"):
            values[name] = finite_pair(values[name])
        if self.error_budget is not None:
            budget = {cause: finite(float(error)) for cause, error in self.error_budget.items()}
            values["error_budget"] = None if None in budget.values() else FrozenMapping(budget)
        if self.particles is not None and not isinstance(self.particles, tuple):
            values["particles"] = tuple(map(tuple, self.particles))
        if self.node is not None:
            values["node"] = int(self.node)
        if isinstance(self.onset_time, str):
            values["onset_time"] = datetime.fromisoformat(self.onset_time)

    @property
    def posterior(self) -> "pd.DataFrame | None":
        """From `pf` and `sir`: rows of `position`, `leak_flow`, `orifice_coefficient` and `weight`."""
        import pandas as pd

        return pd.DataFrame(self.particles, columns=COLUMNS, dtype=float) if self.particles else None

    def on_route(self, pipeline: Pipeline | None) -> "Leak":
        """This leak with its coordinates, when it has a position and `pipeline` has a route."""
        if pipeline is None or pipeline.route is None or self.position is None:
            return self
        return replace(self, coordinates=point_at(pipeline.route, self.position / pipeline.length))


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Leak):
    """What a method found. The fields of `Leak` describe the first leak; `leaks` lists them all.

    Build one from either the leak fields or `leaks`; given both, `leaks` decides.

    Attributes:
        detected: Whether the record shows a leak; if not, the leak fields are None.
        verdict: "leak" whenever `detected`. Otherwise "no leak", or "cannot tell" when the record is no
            evidence either way; the first warning then says why.
        smallest_leak: With "no leak", the least that would have been found, m³/s.
        leaks: Every leak found, the first included.
        wave_speed: m/s over the whole line, when the method measured it.
        warnings: What was dropped, assumed or looks wrong, in plain sentences.
        method: The method's name.
        settings: The settings used, whether given or chosen from the data.
        pipeline: The line that was searched.
        evidence: The charts that `plot` draws.
        coverage: How much of the record each sensor covers.
        context: The source files, the record's start, its other events and its steady levels.
    """

    detected: bool
    verdict: Verdict = "no leak"
    smallest_leak: float | None = None
    leaks: tuple[Leak, ...] = ()
    wave_speed: float | None = None
    warnings: tuple[str, ...] = ()
    method: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict, compare=False)
    pipeline: Pipeline | None = field(default=None, compare=False)
    evidence: tuple[Panel, ...] = field(default=(), compare=False)
    coverage: tuple[Coverage, ...] = field(default=(), compare=False)
    context: Context = field(default=Context(), compare=False)

    def __post_init__(self) -> None:
        require_choice("verdict", self.verdict, get_args(Verdict))
        # `detected` decides, so that replacing it alone gives a result that agrees with itself.
        verdict = "leak" if self.detected else "no leak" if self.verdict == "leak" else self.verdict
        line = self.pipeline
        found = self.leaks or [Leak(**{each.name: getattr(self, each.name) for each in fields(Leak)})]
        leaks = tuple(leak.on_route(line) for leak in found) if self.detected else ()
        warnings = [self.warnings] if isinstance(self.warnings, str) else list(self.warnings)
        if line is not None and line.route is not None:
            warnings += length_warnings(line.route, line.length)
        vars(self).update(
            vars(leaks[0] if leaks else Leak()),
            detected=bool(self.detected),
            verdict=verdict,
            smallest_leak=finite(self.smallest_leak) if verdict == "no leak" else None,
            leaks=leaks,
            wave_speed=finite(self.wave_speed),
            warnings=tuple(dict.fromkeys(map(str, warnings))),
            settings=FrozenMapping(self.settings),
            evidence=tuple(self.evidence),
            coverage=tuple(self.coverage),
        )

    def __repr__(self) -> str:
        from pfleak.report.summary import summary_text

        return summary_text(self)

    def _repr_html_(self) -> str:
        from pfleak.report.page import summary_html

        return summary_html(self)

    def plot(self, *, interactive: bool = False) -> Any:
        """Draw the method's reasoning in the line's own units, a chart per panel of `evidence`.

        Returns a matplotlib figure; with `interactive`, a plotly figure to zoom and hover on, which needs
        the extra `zoom`.
        """
        if interactive:
            from pfleak.report.zoom import zoomable_figure

            return zoomable_figure(self)
        from pfleak.report.plots import plot_result

        return plot_result(self)

    def report(self, path: str | os.PathLike[str], *, zoom: bool = True) -> None:
        """Write a self-contained HTML report to `path`.

        Its signals zoom if the extra `zoom` is installed. `zoom=False` leaves out those 2 MB of script.
        """
        from pfleak.report.page import result_page

        write_text(path, result_page(self, zoom))

    def to_geojson(self, path: str | os.PathLike[str]) -> None:
        """Write the route, each leak and its interval to `path` as GeoJSON. The pipeline needs a route."""
        from pfleak.report.geojson import feature_collection

        write_text(path, json.dumps(feature_collection(self.leaks, self.pipeline), indent=1) + "\n")

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON values under their own names, without particles, pipeline and charts."""
        names = [
            "verdict",
            "detected",
            *(each.name for each in fields(self) if each.name not in _BULKY_FIELDS),
        ]
        content = {name: jsonable(getattr(self, name)) for name in names}
        for leak in content["leaks"]:
            del leak["particles"]
        return content

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to `path` as JSON, for `Result.load`."""
        content = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            **self.to_dict(),
            "leaks": jsonable(self.leaks),
            "pipeline": self.pipeline and self.pipeline.to_dict(units=True),
            "evidence": jsonable(self.evidence),
            "coverage": jsonable(self.coverage),
            "context": jsonable(self.context),
        }
        write_text(path, json.dumps(content, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read the result that `save` wrote to `path`."""
        content = _saved_content(path)
        try:
            line = content["pipeline"]
            content.update(
                leaks=[Leak(**leak) for leak in content["leaks"]],
                pipeline=line and Pipeline.from_dict(line),
                evidence=[
                    Panel(**{**panel, "series": [Series(**series) for series in panel["series"]]})
                    for panel in content["evidence"]
                ],
                coverage=[Coverage(**sensor) for sensor in content["coverage"]],
                context=Context.from_dict(content["context"]) if "context" in content else Context(),
            )
            return cls(**content)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise RecordError(f"{path}: the result is damaged ({error!r}). Run locate again.") from None


def _saved_content(path: str | os.PathLike[str]) -> dict[str, Any]:
    advice = "Give a file written by Result.save or `pfleak locate --output`"
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}. {advice}.") from None
    except (ValueError, RecursionError) as error:
        raise RecordError(f"{path}: not valid JSON ({error}). {advice}.") from None
    if not isinstance(content, dict) or content.pop("format", None) != _FORMAT:
        raise RecordError(f"{path}: not a saved result. {advice}.")
    # Earlier formats only lack fields, whose defaults say what they meant.
    if (version := content.pop("format_version", None)) not in (1, 2):
        require_format_version(version, FORMAT_VERSION, RecordError, path)
    return content
