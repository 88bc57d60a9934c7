"""From the arguments of `compare` to the records to make, and the runs on each."""

from collections import Counter
from collections.abc import Iterable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pfleak.errors import SettingError, suggestion
from pfleak.methods.locate import Method, method_name, option_parameters
from pfleak.pipeline.pipeline import Pipeline
from pfleak.settings import require_choice, require_number
from pfleak.signals.operators import MEASUREMENTS
from pfleak.studies.scenarios import Scenario, as_scenario, from_file
from pfleak.studies.trial import COLUMNS, MethodRun, Trial

_USUAL_REPEATS = 20
_COMPRESSION = ("compression", "measurement")
_SET_BY_THE_STUDY = ("seed", "n_jobs")
_SEVERAL = (list, tuple, Iterator, KeysView, ValuesView, np.ndarray)


class Entry(NamedTuple):
    """A method or a scenario under its label, with its fixed settings and the names of those it takes."""

    label: str
    thing: Any
    settings: dict[str, Any]
    accepts: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    """Methods × scenarios × sweep.

    Attributes:
        sweep: By name as given: whose setting it is ("method", "scenario" or "compression"), and its values.
    """

    methods: list[Entry]
    scenarios: list[Entry]
    sweep: dict[str, tuple[str, list[Any]]]

    @classmethod
    def of(cls, methods: Any, scenarios: Any, sweep: Any, pipeline: Pipeline | None) -> "Plan":
        """Checked, so that a mistake costs no work."""
        if isinstance(scenarios, Mapping) and "duration" in scenarios:
            scenarios = [scenarios]
        locators = _labelled([_method(*item) for item in _items("methods", methods)])
        sources = _labelled([_scenario(*item, pipeline) for item in _items("scenarios", scenarios)])
        if pipeline is not None and not any(entry.thing.pipeline is pipeline for entry in sources):
            raise SettingError("pipeline: each of these scenarios has its own line. Remove it.")
        if not isinstance(sweep, Mapping):
            raise SettingError('sweep: give each setting its values, like {"share": [0.02, 0.05]}.')
        swept = {name: (_owner(str(name), locators, sources), _values(name, sweep[name])) for name in sweep}
        for ratio in swept.get("compression", ("", []))[1]:
            require_number("compression", ratio, 0, 1)
        for measurement in swept.get("measurement", ("", []))[1]:
            require_choice("measurement", measurement, MEASUREMENTS)
            if "compression" not in swept:
                raise SettingError("measurement is how records are compressed. Give compression too.")
        return cls(locators, sources, swept)

    @property
    def swept(self) -> list[str]:
        """The sweep's columns in the results."""
        return [_column(name, owner) for name, (owner, _) in self.sweep.items()]

    def trials(self, repeats: int | None, leak_free: int, seed: int, bounds: bool) -> list[Trial]:
        """One for each record. Every point of the sweep has the same seeds, which pairs the differences."""
        if leak_free and not any("leak" in entry.accepts for entry in self.scenarios):
            raise SettingError("leak_free: none of these scenarios can simulate a sound line. Remove it.")
        runs = tuple(self._runs())
        return [
            Trial({"scenario": entry.label, **labels, **names}, make, own_seed, runs, bounds)
            for entry in self.scenarios
            for labels, settings in self._points("scenario")
            for names, make, own_seed in _records(entry, settings, repeats, leak_free, seed)
        ]

    def _runs(self) -> Iterator[MethodRun]:
        for entry in self.methods:
            for (labels, settings), (more, packing) in product(*map(self._points, ("method", "compression"))):
                own = {key: value for key, value in settings.items() if key in entry.accepts}
                packing = packing if packing.get("compression") else {}
                yield MethodRun(
                    {"method": entry.label, **labels, **more}, entry.thing, entry.settings | own, packing
                )

    def _points(self, owner: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each combination of the settings that `owner` has: as cells of the results, and as arguments."""
        names = [name for name in self.sweep if self.sweep[name][0] == owner]
        for values in product(*(self.sweep[name][1] for name in names)):
            pairs = list(zip(names, values, strict=True))
            cells = {_column(name, owner): _cell(value) for name, value in pairs}
            yield cells, {name.removeprefix(f"{owner}."): value for name, value in pairs}


def _records(
    entry: Entry, settings: dict[str, Any], repeats: int | None, leak_free: int, seed: int
) -> Iterator[tuple[dict[str, Any], Any, int]]:
    scenario: Scenario = entry.thing
    if scenario.draw is None:
        assert scenario.pipeline is not None
        for (path, truth), repeat in product(scenario.files.items(), range(repeats or 1)):
            make = partial(from_file, path, scenario.pipeline, truth)
            yield {"record": path.name, "repeat": repeat}, make, seed + repeat
        return
    count = repeats or _USUAL_REPEATS
    for repeat in range(count + (leak_free if "leak" in entry.accepts else 0)):
        own = entry.settings | settings | ({"leak": False} if repeat >= count else {})
        # Reruns of one record must not pass for independent records in the summary's intervals.
        names = {"record": f"seed {seed + repeat}" if scenario.varies else scenario.name, "repeat": repeat}
        yield names, partial(scenario.draw, seed + repeat, **own), seed + repeat


def _items(argument: str, given: Any) -> list[tuple[str | None, Any, dict[str, Any]]]:
    """(label, thing, settings) from one thing, a list, or a mapping by label. A pair adds settings."""
    if isinstance(given, Mapping):
        labelled: list[tuple[str | None, Any]] = [(str(label), item) for label, item in given.items()]
    else:
        several = isinstance(given, _SEVERAL) and not _is_pair(given)
        labelled = [(None, item) for item in (given if several else [given])]
    if not labelled:
        raise SettingError(f"{argument}: the list is empty. Give at least one.")
    return [
        (label, item[0], dict(item[1])) if _is_pair(item) else (label, item, {}) for label, item in labelled
    ]


def _is_pair(item: Any) -> bool:
    return (
        isinstance(item, tuple)
        and len(item) == 2
        and isinstance(item[1], Mapping)
        and not (isinstance(item[0], Mapping) and "duration" in item[0] and "duration" in item[1])
    )


def _method(label: str | None, method: str | Method, settings: dict[str, Any]) -> Entry:
    parameters = option_parameters(method)
    accepts = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    if len(accepts) < len(parameters):  # It takes whatever it is given.
        accepts += settings
    return _entry(label, method_name(method), method, settings, accepts)


def _scenario(label: str | None, given: Any, settings: dict[str, Any], pipeline: Pipeline | None) -> Entry:
    scenario = as_scenario(given, pipeline)
    return _entry(label, scenario.name, scenario, settings, scenario.accepts)


def _entry(
    label: str | None, name: str, thing: Any, settings: dict[str, Any], accepts: Iterable[str]
) -> Entry:
    known = tuple(key for key in accepts if key not in _SET_BY_THE_STUDY)
    for key in settings.keys() - set(known):
        advice = suggestion(str(key), known) if known else "It has none."
        raise SettingError(f"{name!r} has no setting {key!r} in a study. {advice}")
    details = ", ".join(f"{key}={_cell(value)}" for key, value in settings.items())
    return Entry(label or (f"{name} ({details})" if details else name), thing, settings, known)


def _labelled(entries: list[Entry]) -> list[Entry]:
    """Entries that share a label are numbered, or their rows would be pooled."""
    counts = Counter(entry.label for entry in entries)
    return [
        entry._replace(label=f"{entry.label} #{number}") if counts[entry.label] > 1 else entry
        for number, entry in enumerate(entries, 1)
    ]


def _owner(name: str, methods: list[Entry], scenarios: list[Entry]) -> str:
    if name in _COMPRESSION:
        return "compression"
    groups = {"method": methods, "scenario": scenarios}
    owners = [
        owner
        for owner, entries in groups.items()
        if any(name.removeprefix(f"{owner}.") in entry.accepts for entry in entries)
    ]
    if not owners:
        known = [*_COMPRESSION, *(key for entry in (*scenarios, *methods) for key in entry.accepts)]
        raise SettingError(f"No method or scenario here has a setting {name!r}. {suggestion(name, known)}")
    if len(owners) > 1:
        raise SettingError(f"{name!r} is a setting of both. Write 'method.{name}' or 'scenario.{name}'.")
    for entry in scenarios if owners == ["scenario"] else ():
        if name.removeprefix("scenario.") not in entry.accepts:
            raise SettingError(f"The scenario {entry.label!r} has no setting {name!r}. Study it on its own.")
    return owners[0]


def _values(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values or len({_cell(value) for value in values}) < len(values):
        raise SettingError(f"sweep, {name}: give at least one value, and each only once.")
    return values


def _column(name: str, owner: str) -> str:
    return f"{owner}.{name}" if name in COLUMNS else name


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else str(value)
