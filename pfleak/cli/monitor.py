"""Watch a line live, and print its events as JSON lines."""

import argparse
import json
import select
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from pfleak.cli.options import (
    add_detection,
    add_read_options,
    check_outputs,
    detection_settings,
    pipeline_files,
    read_options,
)

_STOPS = (signal.SIGINT, signal.SIGTERM)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "record",
        nargs="?",
        default="-",
        metavar="RECORD",
        help="a text file to follow as it grows; by default, standard input",
    )
    add_detection(parser)
    parser.add_argument("--state", metavar="FILE", help="save the state here, and carry on from it")
    parser.add_argument("--no-follow", dest="follow", action="store_false", help="stop at the file's end")
    parser.add_argument(
        "--silence",
        type=float,
        metavar="SECONDS",
        help="the line is unwatched after so long without a sample (default 600)",
    )
    add_read_options(parser, sheets=False)


def run(arguments: argparse.Namespace) -> None:
    from pfleak.methods.plain import jsonable
    from pfleak.monitoring.follow import SILENCE, follow

    check_outputs(
        [arguments.state], [arguments.record, arguments.calibration, *pipeline_files(arguments.pipeline)]
    )
    with _stop_signals() as stops:
        events = follow(
            arguments.record,
            arguments.pipeline,
            state=arguments.state,
            silence=SILENCE if arguments.silence is None else arguments.silence,
            wait=arguments.follow,
            until=lambda: stops or _require_output(),
            **detection_settings(arguments),
            **read_options(arguments),
        )
        with closing(events):
            for event in events:
                if sys.stdout is None:  # `print` would say nothing of it.
                    raise BrokenPipeError
                print(json.dumps(jsonable(event)), flush=True)
    if signal.SIGINT in stops:
        raise KeyboardInterrupt


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Notes a signal, so that the batch in hand is completed. A second one acts at once."""
    received: list[int] = []
    usual = {number: signal.getsignal(number) for number in _STOPS}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in _STOPS:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


def _require_output() -> bool:
    """Raise if the reader of standard output has gone. The next event may be months away."""
    flags = []
    with suppress(AttributeError, OSError, TypeError, ValueError):  # No `poll` on Windows, or no file.
        poll = select.poll()
        poll.register(sys.stdout, select.POLLERR)
        flags = [flag for _, flag in poll.poll(0) if flag & select.POLLERR]
    if flags:
        raise BrokenPipeError
    return False
