"""A result in words and rounded figures, for the terminal, the notebook and the report alike."""

import textwrap

from pfleak.events import OPERATIONS
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.leak_facts import crew_facts, flow_with_share, leak_facts, position_text
from pfleak.report.wording import counted, isolated, listed, units_of

CANNOT_TELL = "Cannot tell whether the line leaks"
_TEXT_WIDTH, _LABEL_WIDTH = 100, 25


def verdict(result: Result) -> str:
    """The answer in one line."""
    leaks, units = result.leaks, units_of(result.pipeline)
    if result.verdict == "cannot tell":
        return CANNOT_TELL
    if not leaks:
        return "No leak detected"
    if len(leaks) > 1:
        places = [
            "one of unknown position" if leak.position is None else f"at {position_text(leak, units)}"
            for leak in leaks
        ]
        return f"{len(leaks)} leaks detected: {listed(places)}"
    if leaks[0].position is None:
        return "Leak detected, but its position could not be determined"
    return f"Leak at {position_text(leaks[0], units)} from the inlet"


def search_facts(result: Result) -> dict[str, str]:
    """The smallest leak findable, the operations, the line and the method, as far as they are known."""
    line, units, smallest = result.pipeline, units_of(result.pipeline), result.smallest_leak
    speed = result.wave_speed
    facts = {
        "Smallest leak findable": "" if smallest is None else flow_with_share(smallest, result, result),
        "Operations": counted(event.kind for event in result.context.events if event.kind in OPERATIONS),
        "Line": ""
        if line is None
        else ", ".join(filter(None, [isolated(line.name), units.place(line.length)])),
        **({} if line is None else equipment_facts(line)),
        "Method": result.method,
        "Wave speed": "" if speed is None else f"{units.length.text(speed)}/s, measured",
    }
    return {label: text for label, text in facts.items() if text}


def summary_text(result: Result) -> str:
    """The verdict, then each leak's figures, the search and the warnings."""
    lines = [verdict(result)]
    several = len(result.leaks) > 1
    for number, leak in enumerate(result.leaks, 1):
        facts = crew_facts(leak, result) | {"Orifice coefficient": leak_facts(leak)["Orifice coefficient"]}
        lines += [f"  Leak {number}"] * several + _aligned(facts, 4 if several else 2)
    lines += _aligned(search_facts(result), 2)
    lines += [_wrapped("Warning: ", warning, 2) for warning in result.warnings]
    return "\n".join(lines)


def equipment_facts(line: Pipeline) -> dict[str, str]:
    """A line's stations, branches and products, by label, with "" for what it lacks."""
    place = line.display_units.place
    return {
        "Stations": "; ".join(f"{isolated(s.name)} ({s.kind}) at {place(s.position)}" for s in line.stations),
        "Branches": "; ".join(f"{isolated(b.name)} at {place(b.position)}" for b in line.branches),
        "Products": ", ".join(isolated(product.name) for product in line.products),
    }


def _aligned(facts: dict[str, str], indent: int) -> list[str]:
    return [
        _wrapped(f"{' ' * indent}{label} ".ljust(_LABEL_WIDTH), text, _LABEL_WIDTH)
        for label, text in facts.items()
        if text
    ]


def _wrapped(label: str, text: str, indent: int) -> str:
    return textwrap.fill(
        text, _TEXT_WIDTH, initial_indent=label, subsequent_indent=" " * indent, break_on_hyphens=False
    )
