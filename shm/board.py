"""The board: the small writable memory that all processes share.

The supervisor makes it before it forks, so it outlives each of the others. Every field has one writer at a time.
"""

import mmap

from shm.counters import LANE_BYTES, Lane
from shm.down_set import DOWN_SET_BYTES, DownSet
from shm.word import Word

_LINE = 64
_SEAT_BYTES = _LINE + 2 * LANE_BYTES
_SEATS = _LINE + DOWN_SET_BYTES


class Seat:
    """One worker's part of the board. A worker's successor takes over the seat, counters included."""

    def __init__(self, memory: memoryview) -> None:
        self.pid = Word(memory)  # the supervisor's; 0 while the seat is empty
        self.starts = Word(memory[8:])  # the supervisor's
        self.heartbeat = Word(memory[16:])  # the worker's
        self.generation = Word(memory[24:])  # the worker's, and reset by the supervisor once it is gone
        self.fast = Lane(memory[_LINE:])  # of the UDP threads
        self.slow = Lane(memory[_LINE + LANE_BYTES :])  # of trio's thread


class Board:
    def __init__(self, workers: int) -> None:
        memory = memoryview(mmap.mmap(-1, _SEATS + workers * _SEAT_BYTES))
        self.generation = Word(memory)  # the builder's; 0 until there is something to serve
        self.builder_heartbeat = Word(memory[8:])
        self.down = DownSet(memory[_LINE:])  # the builder's
        self.seats = [Seat(memory[_SEATS + number * _SEAT_BYTES :]) for number in range(workers)]
