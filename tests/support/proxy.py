"""A loopback proxy in front of Redis that can lose the reply to a commit after Redis has run it."""

import socket
import socketserver
import threading
from contextlib import suppress


class RedisProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True
    written = b":var:"
    """Only a commit that writes such a key loses its reply."""

    def __init__(self, redis_port):
        super().__init__(("127.0.0.1", 0), _Link)
        self.redis_port, self.armed = redis_port, threading.Event()
        self.url = f"redis://127.0.0.1:{self.server_address[1]}/0"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def lose_next_commit_reply(self):
        self.armed.set()

    def has_lost_it(self):
        return not self.armed.is_set()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Link(socketserver.BaseRequestHandler):
    committing = False

    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.redis_port)) as upstream:
            for end in (upstream, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._replies, args=(upstream,), daemon=True).start()
            while data := self.request.recv(1 << 16):
                self.committing |= self.server.written in data and b"MSET" in data
                upstream.sendall(data)
            upstream.shutdown(socket.SHUT_RDWR)

    def _replies(self, upstream):
        with suppress(OSError):
            while data := upstream.recv(1 << 16):
                ran, self.committing = self.committing and data.startswith(b":") and data != b":0\r\n", False
                if ran and self.server.armed.is_set():
                    self.server.armed.clear()
                    break
                self.request.sendall(data)
        with suppress(OSError):
            self.request.shutdown(socket.SHUT_RDWR)
