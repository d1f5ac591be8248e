"""A loopback server in the role of Google Drive, Zenodo and the other hosts."""

import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

# The parts of Drive's pages that gdown's source looks for.
CONFIRM_PAGE = (
    '<html><title>Google Drive - Virus scan warning</title><form id="download-form" method="get" '
    'action="https://drive.usercontent.google.com/download"><input type="hidden" name="id" value="{}">'
    '<input type="hidden" name="confirm" value="t"></form></html>'
)
QUOTA_PAGE = (
    b"<!DOCTYPE html><html><title>Google Drive - Quota exceeded</title>"
    b'<p class="uc-error-subcaption">Too many users have viewed or downloaded this file recently.</p></html>'
)


def files_in(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


class Hosts(ThreadingHTTPServer):
    """Serves `files` by Drive id, by path, or by the last part of the path."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files = {}
        #: Names that get the quota page, with status 200.
        self.over_quota = set()
        self.honours_ranges = True
        #: Each answer's connection is cut after this many bytes.
        self.cut_after = None
        #: No byte from this offset on is ever sent.
        self.stall_at = None
        #: (name, first byte) of each request for a file.
        self.requests = []
        #: The User-Agent that asked for each name, and a status that answers every request.
        self.agents, self.refusal = {}, None
        #: Called for each request. It may return a status with its headers, or "drop" to hang up without an answer.
        self.obstacle = lambda: None

    def handle_error(self, request, client_address):
        """A client may hang up."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hosts, url = self.server, urlsplit(self.path)
        query = parse_qs(url.query)
        name = query["id"][0] if "id" in query else url.path.rsplit("/", 1)[-1]
        name = url.path if url.path in hosts.files else name
        hosts.agents[name] = self.headers["User-Agent"]
        if obstacle := hosts.obstacle():
            return None if obstacle == "drop" else self._answer(obstacle[0], b"Slow down", obstacle[1])
        if hosts.refusal:
            return self._answer(hosts.refusal, b"<html>Unusual traffic</html>", {"Content-Type": "text/html"})
        if name not in hosts.files:
            return self._answer(404, b"<html>Not found</html>", {"Content-Type": "text/html"})
        if "id" in query and "confirm" not in query:
            return self._answer(200, CONFIRM_PAGE.format(name).encode(), {"Content-Type": "text/html"})
        if name in hosts.over_quota:
            return self._answer(200, QUOTA_PAGE, {"Content-Type": "text/html"})
        body = hosts.files[name]
        wanted = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        start = int(wanted[1]) if wanted and hosts.honours_ranges else 0
        if start and start >= len(body):
            return self._answer(416, b"", {})
        hosts.requests.append((name, start))
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        if start:
            headers["Content-Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
        limit = hosts.cut_after if hosts.stall_at is None else max(hosts.stall_at - start, 0)
        self._answer(206 if start else 200, body[start:], headers, limit)

    def _answer(self, status, body, headers, limit=None):
        self.send_response(status)
        for header in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[:limit])

    def log_message(self, *_):
        pass
