"""An EPANET file as the makers' own toolkit reads it, in SI units."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from pfleak.errors import PipelineError, optional_library
from pfleak.files import decoded_or_windows
from pfleak.pipeline.fluids import Fluid

# A fault in the map or the water quality is no reason to refuse the geometry.
_UNNEEDED = re.compile(r"(?i)\[(COORD|VERT|LABEL|BACKDROP|TAG|QUALITY|SOURCE|REACTION|MIXING|ENERGY|REPORT)")
_TINY_VISCOSITY = re.compile(r"(?im)^\s*VISC\w*\s+(0?\.000\d*|0?\.0010*|[\d.]+E-0*(?:[4-9]|[1-9]\d))\s*(;|$)")
_WATER_VISCOSITY = 1.1e-5 * 0.3048**2  # m²/s: what the toolkit gives a tiny, and so absolute, one over


class Node(NamedTuple):
    """A reservoir has no `elevation`. A node `exchanges` liquid by a demand, an emitter or a surface."""

    name: str
    elevation: float | None
    has_surface: bool
    exchanges: bool


class Link(NamedTuple):
    """`kind` is "pipe", "pump" or "valve". `roughness` is the coefficient of the network's law."""

    name: str
    kind: str
    start: str
    end: str
    length: float
    diameter: float
    roughness: float
    minor_loss: float
    is_one_way: bool
    is_open: bool
    is_controlled: bool


class Network(NamedTuple):
    """`law` is "H-W", "D-W" or "C-M"."""

    nodes: dict[str, Node]
    links: dict[str, Link]
    law: str
    density: float
    viscosity: float
    is_customary: bool


def read_network(path: Path) -> Network:
    toolkit = optional_library("epanet.toolkit", f"{path}: reading EPANET", PipelineError)
    lines = _needed_lines(path)
    with tempfile.TemporaryDirectory(prefix="pfleak-") as folder, warnings.catch_warnings(action="ignore"):
        file, report, project = Path(folder, "network.inp"), Path(folder, "report"), toolkit.createproject()
        file.write_text(text := "\n".join(lines) + "\n", encoding="utf-8")
        try:
            toolkit.open(project, str(file), str(report), "")
            return _network(toolkit, project, bool(_TINY_VISCOSITY.search(text)))
        except Exception as error:  # The toolkit raises nothing narrower.
            toolkit.close(project)  # which writes its report
            cause = _cause(report, lines) or str(error)
            raise PipelineError(f"{path}: not a valid network ({cause}). Check it in EPANET.") from None
        finally:
            toolkit.deleteproject(project)


def _needed_lines(path: Path) -> list[str]:
    """The others are blanked, so that errors keep their line numbers."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise PipelineError(f"{path}: {error.strerror}. Give the path of an EPANET .inp file.") from None
    text = decoded_or_windows(raw)
    if not re.search(r"(?im)^\s*\[PIPES?\]", text):
        raise PipelineError(
            f"{path}: no [PIPES] section. In EPANET, use File > Export > Network for an .inp."
        )
    section, lines = "", []
    for line in map(str.strip, re.split(r"\r\n?|\n", text)):
        section = line if line.startswith("[") else section
        lines.append("" if _UNNEEDED.match(section) else line)
    return lines


def _cause(report: Path, lines: list[str]) -> str | None:
    """The first fault in the toolkit's report, which quotes the line after it."""
    found = (
        re.search(r"(Error \d+: .*?):?\s*\n\s*(.*)", report.read_text("utf-8", "replace"))
        if report.exists()
        else None
    )
    quoted = found and found[2].strip()
    return found and found[1] + (f", at line {lines.index(quoted) + 1}" if quoted and quoted in lines else "")


def _network(en: Any, project: Any, is_viscosity_absolute: bool) -> Network:
    is_customary = en.getflowunits(project) <= en.AFD
    en.setflowunits(project, en.LPS)
    law = {en.HW: "H-W", en.DW: "D-W", en.CM: "C-M"}[int(en.getoption(project, en.HEADLOSSFORM))]

    def node(index: int) -> Node:
        kind = en.getnodetype(project, index)
        demands = range(1, en.getnumdemands(project, index) + 1) if kind == en.JUNCTION else ()
        draws = any(en.getbasedemand(project, index, n) for n in demands) or en.getnodevalue(
            project, index, en.EMITTER
        )
        height = None if kind == en.RESERVOIR else en.getnodevalue(project, index, en.ELEVATION)
        return Node(
            en.getnodeid(project, index), height, kind != en.JUNCTION, kind != en.JUNCTION or bool(draws)
        )

    def link(index: int) -> Link:
        code = en.getlinktype(project, index)
        kind = {en.CVPIPE: "pipe", en.PIPE: "pipe", en.PUMP: "pump"}.get(code, "valve")
        start, end = (en.getnodeid(project, n) for n in en.getlinknodes(project, index))
        length, bore, roughness, loss, status, controlled = (
            en.getlinkvalue(project, index, key)
            for key in (en.LENGTH, en.DIAMETER, en.ROUGHNESS, en.MINORLOSS, en.INITSTATUS, en.LINK_INCONTROL)
        )
        sizes = length * (kind == "pipe"), bore / 1000, roughness / (1000 if law == "D-W" else 1), loss
        # A pump that is off at first may well be started.
        flags = code in (en.CVPIPE, en.PUMP), kind == "pump" or bool(status), bool(controlled)
        return Link(en.getlinkid(project, index), kind, start, end, *sizes, *flags)

    nodes = map(node, range(1, en.getcount(project, en.NODECOUNT) + 1))
    links = map(link, range(1, en.getcount(project, en.LINKCOUNT) + 1))
    return Network(
        {each.name: each for each in nodes},
        {each.name: each for each in links},
        law,
        Fluid().density * en.getoption(project, en.SP_GRAVITY),
        en.getoption(project, en.SP_VISCOS) * (_WATER_VISCOSITY if is_viscosity_absolute else 1e-6),
        is_customary,
    )
