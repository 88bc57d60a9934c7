"""The detector's pass over an archive, which forks at each trial to see the same hours with a leak."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from pfleak.archive.cache import Job
from pfleak.archive.stream import Blank, Stream
from pfleak.detection.detector import Detector
from pfleak.detection.runs import run_through, run_through_copy
from pfleak.events import Event
from pfleak.methods.plain import jsonable
from pfleak.pipeline.pipeline import Pipeline


class Fork(NamedTuple):
    """The hours of one trial, and the sensors to fail in turn from their start."""

    stream: Stream
    failing: Sequence[str]


class Replay(NamedTuple):
    """The events of the archive as it is; and of each fork, by the sensor that failed, or "" for none."""

    events: list[Event]
    forks: list[dict[str, list[Event]]]

    @classmethod
    def of(cls, stored: Sequence[Any]) -> "Replay":
        def events(reports: Sequence[Any]) -> list[Event]:
            return [Event(**report) for report in reports]

        return cls(
            events(stored[0]), [{name: events(own) for name, own in fork.items()} for fork in stored[1]]
        )


def replay_job(stream: Stream, line: Pipeline, rate: float, forks: Sequence[Fork], facts: Any) -> Job:
    """The forks come in order of time. `facts` stand for what `line` has beyond the stream's pipeline."""
    key = stream.key("replay", rate, facts, [fork.stream.key(list(fork.failing)) for fork in forks])
    return Job(key, partial(_replayed, stream, line, rate, forks))


def _replayed(stream: Stream, line: Pipeline, rate: float, forks: Sequence[Fork]) -> list[Any]:
    detector, reached, found = Detector(line, rate), 0.0, []
    latest: dict[int, Event] = {}
    for own, failing in forks:
        for batch in stream.between(reached, own.first).batches():
            latest |= {event.number: event for event in detector.update(batch)}
        reached = own.first
        streams = {"": own} | {c: own.with_blanks((*own.blanks, Blank(c, 0.0, math.inf))) for c in failing}
        found.append(
            {c: jsonable(tuple(run_through_copy(detector, s.batches()))) for c, s in streams.items()}
        )
    latest |= {
        event.number: event for event in run_through(detector, stream.between(reached, math.inf).batches())
    }
    return [jsonable(tuple(latest.values())), found]
