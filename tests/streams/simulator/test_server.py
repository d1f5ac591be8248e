"""The real CARLA client, against sockets on the loopback interface."""

import socket
import sys
import threading

import pytest

from gold_seg.cli import main
from gold_seg.errors import UserError
from gold_seg.streams.simulator import server, world
from gold_seg.streams.simulator.live import LiveCarla


@pytest.fixture
def port(monkeypatch):
    """A socket that is ours and does not listen yet, and its address."""
    pytest.importorskip("carla")
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener, f"carla://127.0.0.1:{listener.getsockname()[1]}"


def test_the_handshake_and_then_silence(port, monkeypatch):
    monkeypatch.setattr(world, "TIMEOUT", 0.2)
    msgpack = pytest.importorskip("msgpack")
    listener, url = port
    listener.listen()

    finished = threading.Event()

    def answer():
        with listener.accept()[0] as connection:
            requests = msgpack.Unpacker()
            while data := connection.recv(4096):
                requests.feed(data)
                for _, number, method, _ in requests:
                    if method == "version":
                        connection.sendall(msgpack.packb([1, number, None, [[1, "0.9.13"]]]))
                        return finished.wait()

    threading.Thread(target=answer, daemon=True).start()
    stream = LiveCarla(url, "day2night", 5)
    described = {"kind": "carla", "url": url, "server_version": "0.9.13", "sequence": "day2night"}
    assert stream.describe() == described | {"weather_ignored": False}
    assert stream.labelled and stream.length == 5
    with pytest.raises(UserError, match=r"server 0\.9\.13, client \S+\) failed: time-out"):
        next(stream.read())
    finished.set()


@pytest.mark.parametrize("listening", [False, True])
@pytest.mark.slow
def test_an_absent_or_silent_server(port, listening, monkeypatch, tmp_path, capsys):
    assert server.LOOKUP_TIMEOUT + server.CONNECT_TIMEOUT < 15
    monkeypatch.setattr(server, "CONNECT_TIMEOUT", 0.2)
    listener, url = port
    if listening:
        listener.listen()
    with pytest.raises(UserError, match=f"No CARLA server answered at {url}"):
        LiveCarla(url, None, None)
    assert main(["record", "day2night", "--server", url, "--out", str(tmp_path / "out")]) == 2
    assert url in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_name_server_that_never_answers(simulator, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(socket, "gethostbyname", lambda host: released.wait())
    monkeypatch.setattr(server, "LOOKUP_TIMEOUT", 0.01)
    with pytest.raises(UserError, match="'localhost' has no known"):
        LiveCarla("carla://localhost", None, None)
    released.set()


@pytest.mark.parametrize(
    "url", ["carla://", "carla://localhost:x", "carla://localhost:70000", "carla://localhost:0", "http://localhost:1"]
)
def test_a_mistyped_address(simulator, url):
    with pytest.raises(UserError, match="carla://HOST:PORT"):
        LiveCarla(url, None, None)


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "carla", None)
    with pytest.raises(UserError, match=r"\[carla\]"):
        LiveCarla("carla://localhost:2000", None, None)
