import threading
from urllib.parse import urlsplit

import pytest
from requests.adapters import HTTPAdapter

from gold_seg.downloads import fetch
from tests.downloads.hosts import Hosts


@pytest.fixture(autouse=True)
def hosts(monkeypatch):
    """Turns every request to the loopback server, so that the real addresses can stay."""
    send = HTTPAdapter.send

    def send_to_loopback(adapter, request, **options):
        request = request.copy()
        request.url = urlsplit(request.url)._replace(scheme="http", netloc=f"127.0.0.1:{server.server_port}").geturl()
        return send(adapter, request, **{**options, "proxies": {}})

    monkeypatch.setattr(HTTPAdapter, "send", send_to_loopback)
    monkeypatch.setattr(fetch, "FIRST_WAIT", 0.001)
    with Hosts() as server:
        monkeypatch.setenv(fetch.MIRROR, f"http://127.0.0.1:{server.server_port}")  # never the developer's own
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
