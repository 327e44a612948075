"""This sets up Waitress so that stalled clients cannot keep others out."""

import contextlib
import resource
import socket
from functools import partial
from typing import Any

from waitress.channel import HTTPChannel
from waitress.server import BaseWSGIServer, create_server

MOST_IDLE_CONNECTIONS = 256
"""This many connections may be sending a request, reading an answer or doing nothing."""
SILENT_SECONDS = 120
_FILES_PER_CONNECTION = 3
"""Beside the socket, a large request and its answer each take a temporary file."""
_SPARE_THREADS = 4
_CLOSING_CONNECTIONS = 16


def _most_idle_connections() -> int:
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if files == resource.RLIM_INFINITY:
        return MOST_IDLE_CONNECTIONS
    return max(1, min(MOST_IDLE_CONNECTIONS, files // (_FILES_PER_CONNECTION + 1)))


def _make_room(listener: Any, now: float) -> None:
    """Close the connections that have been silent longest, or too long. Waitress would stop accepting instead."""
    idle = [each for each in listener.active_channels.values() if not (each.requests or each.will_close)]
    idle.sort(key=lambda each: each.last_activity)
    excess, earliest = len(idle) - _most_idle_connections(), now - SILENT_SECONDS
    for place, connection in enumerate(idle):
        if place >= excess and connection.last_activity >= earliest:
            break
        connection.will_close = True


class _Connection(HTTPChannel):  # type: ignore[misc]
    def writable(self) -> Any:
        # Waitress closes a connection once it can write to it, which it never can if the client has stopped reading.
        if self.will_close and self.socket:
            with contextlib.suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)
        return super().writable()


def listen(app: Any, host: str, port: int, max_request: int, max_queue: int) -> Any:
    """Return a server that listens, and is ready to `run`."""
    sockets: dict[int, Any] = {}
    threads = max_queue + _SPARE_THREADS  # The spare ones refuse at once when the queue is full.
    server = create_server(
        app,
        map=sockets,
        host=host,
        port=port,
        threads=threads,
        # A body that is somewhat too large gets the app's clearer refusal.
        max_request_body_size=4 * max_request + (1 << 20),
        connection_limit=_most_idle_connections() + threads + _CLOSING_CONNECTIONS,
        cleanup_interval=0,  # Its maintenance then runs in every round.
        asyncore_use_poll=True,
        # Only by reading on during a search does Waitress notice that the client has hung up.
        channel_request_lookahead=1,
        # Answers wait in files, so no thread need wait for a client to read them.
        outbuf_high_watermark=1 << 62,
    )
    for listener in sockets.values():
        if isinstance(listener, BaseWSGIServer):
            listener.channel_class = _Connection
            listener.maintenance = partial(_make_room, listener)
    return server
