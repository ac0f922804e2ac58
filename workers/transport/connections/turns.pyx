"""A queue in which clients take turns, so that one with many connections gets no more time than one with a few."""

from collections import deque

cimport cython


@cython.final
cdef class Turns:
    def __cinit__(self):
        self.queues, self.clients = {}, deque()

    cdef int add(self, bytes client, item) except -1:
        queue = self.queues.get(client)
        if queue is None:
            self.queues[client] = queue = deque()
            self.clients.append(client)
        queue.append(item)
        return 0

    cdef object take(self):
        client = self.clients.popleft()
        queue = self.queues[client]
        item = queue.popleft()
        if queue:
            self.clients.append(client)
        else:
            del self.queues[client]
        return item
