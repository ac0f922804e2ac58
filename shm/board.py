"""The board: the small writable memory that all processes share.

The supervisor makes it before it forks, so it outlives each of the others. Every field has one writer at a time.
"""

import mmap

from shm.counters import LANE_BYTES, Lane
from shm.word import Word

_LINE = 64
_SEAT_BYTES = _LINE + 2 * LANE_BYTES


class Seat:
    """One worker's part of the board. A worker's successor takes over the seat, counters included."""

    def __init__(self, memory: memoryview) -> None:
        self.pid = Word(memory)  # the supervisor's; 0 while the seat is empty
        self.starts = Word(memory[8:])  # the supervisor's
        self.heartbeat = Word(memory[16:])  # the worker's
        self.generation = Word(memory[24:])  # the worker's, and reset by the supervisor once it is gone
        self.udp = Lane(memory[_LINE:])
        self.tcp = Lane(memory[_LINE + LANE_BYTES :])


class Board:
    def __init__(self, workers: int) -> None:
        memory = memoryview(mmap.mmap(-1, _LINE + workers * _SEAT_BYTES))
        self.generation = Word(memory)  # the builder's; 0 until there is something to serve
        self.builder_heartbeat = Word(memory[8:])
        self.seats = [Seat(memory[_LINE + number * _SEAT_BYTES :]) for number in range(workers)]
