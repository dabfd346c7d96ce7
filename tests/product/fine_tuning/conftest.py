import pytest


@pytest.fixture(autouse=True)
def single_threaded():
    pytest.importorskip("torch").set_num_threads(1)
