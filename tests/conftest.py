import gc
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def short_garbage_collections():
    """Keeps the imported modules out of full collections, which otherwise take a tenth of the suite's time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def usual_signals():
    """A shell's `&` ignores SIGINT, and nohup SIGHUP. Tests, and the processes that they start, would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(scope="session")
def shared():
    """Other people's data and models, which live beside the checkout and never in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder


@pytest.fixture
def whole_graphs():
    import torch

    if torch.__version__ < "2.14":
        pytest.skip("this release of PyTorch can't compile the adaptation as one graph")


@pytest.fixture(scope="session")
def school(tmp_path_factory):
    from tests.mentors import make_school

    return make_school(tmp_path_factory.mktemp("school"))


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch, request):
    """Calibrations go to the user's cache, and would pass from one test to the next."""
    monkeypatch.setattr(
        "gold_seg.runs.clean.CACHE", tmp_path_factory.getbasetemp() / f"cache{hash(request.node.nodeid)}"
    )
