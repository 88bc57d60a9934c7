import pytest

from tests.archive.archives import export, leak, scan, simulated


@pytest.fixture(scope="session")
def hours():
    """Three hours with a valve move, and a theft at 5 km that spans the second hour's end."""
    return simulated(3 * 3600, [leak(5000, 7000, 400)], valve_moves=[2000])


@pytest.fixture(scope="session")
def scanned(hours, tmp_path_factory):
    """Those hours in a file each, and the folder that they were scanned into. Copy before changing."""
    folder = tmp_path_factory.mktemp("hours")
    data = export(hours, folder / "data", [3600, 7200])
    scan(data, output=folder / "output")
    return data, folder / "output"


@pytest.fixture(scope="session")
def quiet():
    return simulated(1800)
