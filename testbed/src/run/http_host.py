"""A plain HTTP host for `ratecast bench`. baseline.rs describes the events.

Arguments: source|peer|helper ADDRESS FILE. HTTP has no use for a helper, so that stays idle.
"""

import json
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer

PORT = 8000
REPORT_SECONDS = 0.25
READ_BYTES = 1 << 20


class Server(ThreadingTCPServer):
    """Unlike the servers of `http.server`, this does not look its own address up in the DNS."""

    allow_reuse_address = True
    daemon_threads = True
    # Every peer connects at the same moment.
    request_queue_size = 1024


def announce(event: str, held: int = 0) -> None:
    counters = {"held_bytes": held, "from_source_bytes": held, "from_peers_bytes": 0, "wasted_bytes": 0}
    print(json.dumps({"event": event, **counters}), flush=True)


def serve(address: str, file: Path) -> None:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(file.stat().st_size))
            self.end_headers()
            with file.open("rb") as data:
                self.connection.sendfile(data)

    threading.Thread(target=Server((address, PORT), Handler).serve_forever, daemon=True).start()


def fetch(source: str, file: Path) -> None:
    connection = HTTPConnection(source, PORT)
    connection.request("GET", "/")
    response = connection.getresponse()
    held, reported = 0, time.monotonic()
    with file.open("wb") as copy:
        while data := response.read1(READ_BYTES):
            held += copy.write(data)
            if time.monotonic() - reported >= REPORT_SECONDS:
                reported = time.monotonic()
                announce("progress", held)
    announce("complete", held)
    announce("flushed", held)


def main(role: str, address: str, file: Path) -> None:
    if role == "source":
        serve(address, file)
    announce("ready")
    earlier = input().split()
    if role == "peer":
        fetch(earlier[0], file)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
