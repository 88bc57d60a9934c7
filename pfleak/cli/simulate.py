"""Write a simulated record as CSV, from a preset or a scenario file."""

import argparse
import filecmp
import inspect
import os
from typing import TYPE_CHECKING, Any

from pfleak.cli.options import PRESETS, add_settings, check_outputs, pipeline_files
from pfleak.errors import SettingError, suggestion
from pfleak.files import replacing
from pfleak.settings import require_choice

if TYPE_CHECKING:
    from collections.abc import Callable

    from pfleak.hydraulics.simulator.simulate import Simulation


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        help=f"a scenario's TOML file, or a preset: {PRESETS}",
    )
    parser.add_argument("--output", required=True, metavar="FILE.csv", help="where to write the record")
    parser.add_argument("--pipeline", metavar="FILE", help="the line's TOML file, for a scenario file")
    parser.add_argument("--save-pipeline", metavar="FILE.toml", help="also write the line's file, for locate")
    parser.add_argument("--seed", type=int, help="of the random numbers")
    add_settings(parser, "an argument of the simulation, such as duration=60 or a preset's position=300")


def run(arguments: argparse.Namespace) -> None:
    inputs = [] if arguments.pipeline is None else [arguments.scenario, *pipeline_files(arguments.pipeline)]
    check_outputs([arguments.output, arguments.save_pipeline], inputs)
    settings = dict(arguments.settings) | ({} if arguments.seed is None else {"seed": arguments.seed})
    record = _simulated(arguments.scenario, arguments.pipeline, settings)
    if arguments.save_pipeline is not None:
        _save_pipeline(record, os.path.expanduser(arguments.save_pipeline))
    record.to_csv(arguments.output)
    print(record)


def _save_pipeline(record: "Simulation", path: str) -> None:
    """A file that describes another line may be the user's own work, so it is never replaced."""
    with replacing(path) as draft:
        record.pipeline.save(draft)
        if os.path.isfile(path) and not filecmp.cmp(path, draft, shallow=False):
            raise SettingError(f"{path}: the file exists, with other content. Give another name.")


def _simulated(scenario: str, pipeline: str | None, settings: dict[str, Any]) -> "Simulation":
    from pfleak.datasets import RIGS
    from pfleak.hydraulics.simulator.scenario import load_scenario
    from pfleak.hydraulics.simulator.simulate import simulate

    if pipeline is not None:
        if scenario in RIGS:
            raise SettingError(f"The preset {scenario!r} has its own line. Remove --pipeline.")
        _check_names(settings, simulate)
        return simulate(pipeline, **(load_scenario(scenario) | settings))
    if scenario not in RIGS:
        raise SettingError(
            f"{scenario!r} is no preset. {suggestion(scenario, RIGS)} A scenario file needs --pipeline FILE."
        )
    _check_names(settings, simulate, RIGS[scenario].simulate)
    return RIGS[scenario].simulate(**settings)


def _check_names(settings: dict[str, Any], *functions: "Callable[..., Any]") -> None:
    parameters = [each for function in functions for each in inspect.signature(function).parameters.values()]
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in settings:
        require_choice("setting", name, known)
