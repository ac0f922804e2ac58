"""Two servers that pass their health checks."""

import selectors
import socket
import threading

from tests.rig.machine import free_port

HEALTHY = "127.0.0.2", "127.0.0.3"


class Neighbours:
    def __init__(self):
        self.port = free_port()
        self._sockets = [socket.create_server((host, self.port)) for host in HEALTHY]
        self._closed = False
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def close(self):
        self._closed = True
        self._thread.join()
        for sock in self._sockets:
            sock.close()

    def _serve(self):
        with selectors.DefaultSelector() as selector:
            for sock in self._sockets:
                selector.register(sock, selectors.EVENT_READ)
            while not self._closed:
                for key, _ in selector.select(0.1):
                    key.fileobj.accept()[0].close()
