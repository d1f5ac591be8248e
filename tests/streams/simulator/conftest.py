import pytest


@pytest.fixture
def simulator(monkeypatch):
    """The real `carla` package, with a stand-in for its client and all that lies behind it."""
    carla = pytest.importorskip("carla")
    from tests.streams.simulator.stand_in import Simulator

    simulator = Simulator()
    monkeypatch.setattr(carla, "Client", simulator.client)
    return simulator
