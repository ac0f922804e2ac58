"""A TCP relay that can forget its connections without a word, as a NAT does, and can limit their number."""

import contextlib
import selectors
import socket
import threading


class Relay:
    def __init__(self, target, most=1000, stalls=False):
        """After `most` connections, it closes each new one. With `stalls` it leaves them open and says nothing."""
        self._most, self._stalls, self.refused = most, stalls, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._target = self._listener.getsockname()[1], target
        self._peers, self._forgotten, self._closed = {}, set(), False
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._closed = True
        self._thread.join()
        for sock in (self._listener, *self._peers, *self.refused):
            sock.close()

    def forget(self):
        """Drop all that comes on the connections so far. New ones work."""
        self._forgotten = set(self._peers.copy())

    def _serve(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self._closed:
                for key, _ in selector.select(0.02):
                    if key.fileobj is self._listener and len(self._peers) >= 2 * self._most:
                        self.refused.append(self._listener.accept()[0])
                        if not self._stalls:
                            self.refused[-1].close()
                    elif key.fileobj is self._listener:
                        near, far = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                        self._peers |= {near: far, far: near}
                        selector.register(near, selectors.EVENT_READ)
                        selector.register(far, selectors.EVENT_READ)
                    elif not self._pass_on(key.fileobj):
                        selector.unregister(key.fileobj)

    def _pass_on(self, sock):
        with contextlib.suppress(OSError):
            data = sock.recv(65536)
            if sock not in self._forgotten:
                self._peers[sock].sendall(data) if data else self._peers[sock].shutdown(socket.SHUT_WR)
            return bool(data)
        return False
