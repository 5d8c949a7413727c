import pytest
from sumo_files import write

import lwr_gym


@pytest.fixture(autouse=True)
def _needs_sumolib():
    pytest.importorskip("sumolib")


@pytest.fixture
def imported(tmp_path):
    def run(net, *elements, **options):
        return lwr_gym.import_sumo(*write(tmp_path, net, *elements), **options)

    return run
