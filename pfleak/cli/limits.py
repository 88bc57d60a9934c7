"""Show what a line's instruments can resolve, and the best place for one more pressure sensor."""

import argparse
import json

from pfleak.cli.options import PRESETS
from pfleak.cli.plot_option import add_plot, check_plot, save_plot
from pfleak.errors import SettingError

# The arguments of `pfleak.limits` that are one value, with or without a unit.
_OPERATION = {
    "record": "a leak-free record, from which the next three and the noise come unless given",
    "calibration": "what pfleak calibrate or a scan has learnt of the line",
    "flow": "of the line, such as '250 m3/h'",
    "pressure": "at the inlet, such as '32 bar'",
    "sample_rate": "such as '1 Hz'",
    "inlet": "pump (default), valve, reservoir or flow",
    "outlet": "valve (default), pump, reservoir or flow",
}
_LEAK = {
    "share": "of the line's flow, for the bound (default 0.03)",
    "leak_flow": "in place of a share, such as '2 L/s'",
    "duration": "of the stretch examined, such as '10 min'",
    "onset": "when the leak starts (default 45%% into that stretch)",
    "opening_time": "how long it takes to open (default 2 s)",
    "leak_duration": "how long it stays open",
    "false_alarms_per_year": "from noise alone (default 0.1)",
    "seed": "of the noise in the detector's trials",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pipeline", metavar="PIPELINE", help=f"a TOML file, or a preset but the last: {PRESETS}"
    )
    operation, leak = (parser.add_argument_group(title) for title in ("operation", "leak"))
    for group, options in ((operation, _OPERATION), (leak, _LEAK)):
        for name, meaning in options.items():
            group.add_argument(f"--{name.replace('_', '-')}", metavar="VALUE", help=meaning)
    operation.add_argument(
        "--noise",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of a column or a kind of sensor, such as 'pressure=2 kPa'; may be repeated",
    )
    leak.add_argument("--positions", nargs="+", metavar="PLACE", help="by default 20 along the line")
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the tables as JSON in SI, and nothing else")
    add_plot(group)


def run(arguments: argparse.Namespace) -> None:
    from pfleak.datasets import RIGS
    from pfleak.studies.limits import limits

    check_plot(arguments.plot, [arguments.pipeline, arguments.record])
    for text in arguments.noise:
        if "=" not in text:
            raise SettingError(f"--noise {text}: say which sensors it is of, like --noise 'pressure=2 kPa'.")
    noise = dict(text.rsplit("=", 1) for text in arguments.noise)
    given = {
        name: value for name in (*_OPERATION, *_LEAK, "positions") if (value := getattr(arguments, name))
    }
    found = limits(RIGS.get(arguments.pipeline, arguments.pipeline), noise=noise, **given)
    if arguments.json:
        tables = {
            name: json.loads(getattr(found, name).to_json(orient="records", double_precision=15))
            for name in ("table", "sensors")
        }
        print(json.dumps({"best_sensor": found.best_sensor, "settings": found.settings, **tables}, indent=2))
    else:
        print(found)
    save_plot(found, arguments.plot)
