"""A web server on loopback that is slow, and fails some of its requests."""

import random
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

FAULTS = ("503", "reset at once", "reset in the body")


class Store(ThreadingHTTPServer):
    """Serves a folder. `delay` is the seconds that each chunk takes."""

    request_queue_size = 128

    def __init__(self, folder: Path, seed: int) -> None:
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=folder))
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.failing_share = self.delay = 0.0
        self.n_requests = self.n_failed = 0
        self._random, self._lock = random.Random(seed), threading.Lock()

    def next_fault(self) -> str | None:
        with self._lock:
            fails = self._random.random() < self.failing_share
            self.n_requests += 1
            self.n_failed += fails
            return self._random.choice(FAULTS) if fails else None


@contextmanager
def serving(folder: Path, seed: int) -> Iterator[Store]:
    with Store(folder, seed) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        try:
            yield store
        finally:
            store.shutdown()


class _Handler(SimpleHTTPRequestHandler):
    server: Store

    def do_HEAD(self) -> None:
        self._answer(has_body=False)

    def do_GET(self) -> None:
        self._answer(has_body=True)

    def _answer(self, *, has_body: bool) -> None:
        fault, path = self.server.next_fault(), Path(self.translate_path(self.path))
        # Whoever asked may have been killed since.
        with suppress(ConnectionError):
            if fault == "503":
                self.send_error(503)
            elif fault and not (fault == "reset in the body" and has_body and path.is_file()):
                self._reset()
            elif not path.is_file():
                self.send_error(404)
            else:
                time.sleep(self.server.delay if has_body and "/c/" in self.path else 0)
                content = path.read_bytes()
                self.send_response(200)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                if has_body:
                    self.wfile.write(content[: len(content) // 2] if fault else content)
                if fault:
                    self._reset()

    def _reset(self) -> None:
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # The socket stays open for as long as this file does.
        self.rfile.close()
        self.connection.close()

    def log_message(self, *_: Any) -> None:
        pass
