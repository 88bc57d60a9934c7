import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import pfleak
from pfleak.compiling import NOTICE

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
# The line of progress, and its rubbing out, which a fresh install shows.
COMPILING = re.compile(rf"\r{NOTICE}: \w+, \d+ s *|\r +\r")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_without_a_warning(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    for cell in notebook.cells:
        images = sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        assert images == (cell.cell_type == "code" and ".plot(" in cell.source), cell.source
    said = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert COMPILING.sub("", said) == ""


def test_the_locator_made_of_building_blocks_finds_leaks_to_within_a_node():
    (path,) = (path for path in NOTEBOOKS if "building-blocks" in path.name)
    setup, locator, *_ = (cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    names, lab = {}, pfleak.datasets.lab
    exec(f"{setup}\n{locator}", names)
    for seed, position in enumerate([90, 330, 650]):
        record = lab.simulate(seed=seed, position=position, share=0.06)
        found, nodes, _ = names["published_locator"](record, lab.pipeline)
        assert found == pytest.approx(position, abs=nodes[1] - nodes[0])
