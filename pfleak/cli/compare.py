"""Compare methods on simulated scenarios, or on folders of records with their truth."""

import argparse
import sys
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any

from pfleak.cli.options import PRESETS, add_settings, parse_value
from pfleak.cli.plot_option import add_plot, check_plot, save_plot
from pfleak.errors import SettingError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenarios",
        nargs="+",
        metavar="SCENARIO",
        help=f"a preset ({PRESETS}), random or random-working lines, a scenario file, a folder with "
        "truth.csv, or a leak-free record to add leaks to",
    )
    parser.add_argument(
        "--methods", default="pf", metavar="A,B", help="names, or FILE.py:FUNCTION for your own (default pf)"
    )
    parser.add_argument(
        "--pipeline", metavar="FILE", help="the line's TOML file, for scenarios that have none"
    )
    parser.add_argument("--repeats", type=int, metavar="N", help="records from each scenario (default 20)")
    parser.add_argument("--leak-free", type=int, default=0, metavar="N", help="further records with no leak")
    add_settings(parser, "a setting, or a list to sweep, such as share=[0.02,0.05]; may be repeated")
    parser.add_argument("--no-bounds", dest="bounds", action="store_false", help="skip the Cramér–Rao bounds")
    parser.add_argument("--seed", type=int, default=0, help="of the first record (default 0)")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use; -1 for all cores")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to use instead")
    group = parser.add_argument_group("output")
    group.add_argument("--output", metavar="FOLDER", help="for the tables; a study there is resumed")
    group.add_argument(
        "--format", choices=("text", "markdown", "latex", "json"), default="text", help="to print"
    )
    add_plot(group)
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.studies.compare import compare

    check_plot(arguments.plot, [*arguments.scenarios, arguments.pipeline])
    names = [name.strip() for name in arguments.methods.split(",")]
    study = compare(
        [_method(name) for name in names],
        arguments.scenarios,
        repeats=arguments.repeats,
        sweep={name: _listed(value) for name, value in arguments.settings},
        leak_free=arguments.leak_free,
        pipeline=arguments.pipeline,
        bounds=arguments.bounds,
        seed=arguments.seed,
        output=arguments.output,
        n_jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
    )
    if study.reused:
        print(
            f"{study.reused} of {len(study.results)} rows were in {arguments.output} already.",
            file=sys.stderr,
        )
    formats = {
        "text": study.__repr__,
        "markdown": study.to_markdown,
        "latex": study.to_latex,
        "json": lambda: study.summary().to_json(orient="records", indent=2),
    }
    print(formats[arguments.format]().rstrip())
    save_plot(study, arguments.plot)


def _listed(value: Any) -> Any:
    """0.02,0.05 is a list too, since a shell may take brackets for a pattern."""
    if not isinstance(value, str):
        return value
    return [parse_value(item) for item in value.strip("[]").split(",")]


def _method(name: str) -> Any:
    file, colon, function = name.rpartition(":")
    if not colon:
        return name
    spec = spec_from_file_location("pfleak_user_method", file)
    if spec is None or spec.loader is None:
        raise SettingError(f"{name!r} is no method. Give your own as FILE.py:FUNCTION.")
    module = module_from_spec(spec)
    # Listed while it runs, as a dataclass needs; and then not, so that workers are sent the code itself.
    sys.modules[spec.name] = module
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # It is the user's own code, which may raise anything.
        raise SettingError(
            f"{file}: cannot be run: {error!r}. Give a Python file that can be imported."
        ) from None
    finally:
        del sys.modules[spec.name]
    if not callable(found := getattr(module, function, None)):
        raise SettingError(f"{file}: it has no function {function!r}. Define {function}(record, pipeline).")
    return found
