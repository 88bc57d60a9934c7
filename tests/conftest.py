import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in getattr(item, "fixturenames", ()):
            item.add_marker("reference")
    # The notebooks and the manual are slow. Left to the end, they would keep one worker idle.
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)
    gc.freeze()  # Every full collection would walk all that the imports have made.


@pytest.fixture(scope="session")
def shared():
    """The folder of reference records beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference records in ../shared are absent")
    return folder
