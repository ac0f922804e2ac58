"""The board: the writable memory that all processes share.

The board is one sparse in-memory file. The supervisor creates it, so it outlives every other process and also an
upgrade. Each word has one writer at a time, except those of the rate limits and the signatures.

Each worker number has two WorkerStates, so that a new worker set can start before the old one has exited. Successive
worker sets alternate between the two, and continue their counters.

The caches and the later parts follow the fixed part, wherever the file ended when they were added.
"""

import mmap
import os
from functools import cached_property
from typing import NamedTuple

import xxhash

from shm.board.cache import Cache
from shm.board.counters import COUNTER_BLOCK_BYTES, GROUP_COUNTER_BYTES, CounterBlock
from shm.board.down_set import DOWN_SET_BYTES, DownSet
from shm.board.rings import HEAD_BYTES, RING_BYTES, Ring, Sink
from shm.board.timeline import TIMELINE_BYTES, Timeline
from shm.board.word import Word

LAYOUT_VERSION = 1  # an upgrade keeps the board, with its counters and cache, if this version is unchanged
MAX_WORKERS = 1024
MAX_SIGNATURE_BYTES = 2**33

_PAGE = 65536  # the largest page size that Linux uses
_RATES_BYTES = 2**20
_WORKER_STATE_BYTES = 4096 + 2 * COUNTER_BLOCK_BYTES
_REPORT_BYTES = 2**19
_REPORT = _PAGE + DOWN_SET_BYTES + _RATES_BYTES
_WORKER_STATES = _REPORT + _REPORT_BYTES
_FIXED_BYTES = -(-(_WORKER_STATES + 2 * MAX_WORKERS * _WORKER_STATE_BYTES) // _PAGE) * _PAGE
_GROUP_COUNTERS_BYTES = 4 * MAX_WORKERS * GROUP_COUNTER_BYTES
_RING_COUNT = 2 * MAX_WORKERS * 3
# The part for recording has the recorder's report, the timeline, the rings' heads and then their records.
_RING_HEADS = -(-(_PAGE + TIMELINE_BYTES) // _PAGE) * _PAGE
_RING_RECORDS = _RING_HEADS + _RING_COUNT * HEAD_BYTES
_RECORDING_BYTES = _RING_RECORDS + _RING_COUNT * RING_BYTES


class Report:
    """A message that one process posts and others read. A checksum lets them detect a partial write."""

    def __init__(self, memory: memoryview) -> None:
        self._memory, self.room = memory, len(memory) - 12

    def post(self, report: bytes) -> None:
        framed = len(report).to_bytes(4) + xxhash.xxh3_64_digest(report) + report
        self._memory[: len(framed)] = framed

    def read(self) -> bytes | None:
        """Return the latest report, or None if there is none or it stays half written."""
        for _ in range(100):
            head = bytes(self._memory[:12])
            report = bytes(self._memory[12:][: int.from_bytes(head[:4])])
            if xxhash.xxh3_64_digest(report) == head[4:]:
                return report
        return None


class WorkerState:
    """One worker's part of the board. A worker that replaces another takes over its state, counters included."""

    def __init__(self, memory: memoryview, groups: memoryview | None) -> None:
        self.pid = Word(memory)  # written by the supervisor; 0 while no worker is running
        self.restarts = Word(memory[8:])  # written by the supervisor
        self.heartbeat = Word(memory[16:])  # written by the worker
        self.generation = Word(memory[24:])  # written by the worker; the supervisor resets it when the worker exits
        self.upstream_causes = Report(memory[64:4096])  # written by the worker; see workers/forwarding/causes.py
        self.fast = CounterBlock(memory[4096:], groups)  # written by the UDP threads and the forwarder's
        # Written by trio's thread and the connections', except that the forwarder writes the upstreams' slots:
        self.slow = CounterBlock(memory[4096 + COUNTER_BLOCK_BYTES :], groups and groups[GROUP_COUNTER_BYTES:])


class Rings(NamedTuple):
    """The rings of one WorkerState, one for each writer."""

    fast: Ring
    slow: Ring
    signed: Ring  # has only the replies that the signing queue has completed, for dnstap


class Board:
    """One process's mapping of the board."""

    def __init__(self, descriptor: int | None = None) -> None:
        """Map the board that `descriptor` refers to, or create a new one if it is None."""
        self.descriptor = os.memfd_create("shardns") if descriptor is None else descriptor
        if descriptor is None:
            os.ftruncate(self.descriptor, _FIXED_BYTES)
        self._memory = memory = memoryview(mmap.mmap(self.descriptor, _FIXED_BYTES))
        self.generation = Word(memory)  # written by the builder; 0 until there is something to serve
        self.sampling = Word(memory[8:])  # written by the builder: 1 while it wants samples of the blocked names
        self.builder_heartbeat = Word(memory[64:])
        self.firewall_heartbeat = Word(memory[128:])
        # The supervisor writes these:
        self.worker_set = Word(memory[192:])  # the number of the current worker set
        self.workers = Word(memory[200:])
        self.most_workers = Word(memory[208:])  # the size of the largest worker set so far
        self._cache_start, self.cache_size = Word(memory[216:]), Word(memory[224:])
        self.kernel_drops = Word(memory[232:])
        self.firewall_pid = Word(memory[240:])
        self._groups_start, self._signatures_start = Word(memory[248:]), Word(memory[256:])
        self._recording_start = Word(memory[264:])
        self.sinks = Word(memory[272:])  # has the bit of each Sink that is in use
        self.recorder_pid = Word(memory[280:])
        self.recorder_heartbeat = Word(memory[320:])  # written by the recorder
        self.tailing = Word(memory[16:])  # written by the builder: how many of `tail` read the rings
        self.missed_by_tail = Word(memory[24:])  # written by the builder
        self.ticket_keys = Report(memory[1024:4096])  # see shm/board/ticket_keys.py
        self.xdp_report = Report(memory[4096:_PAGE])
        self.firewall_report = Report(memory[_REPORT:_WORKER_STATES])  # written by the firewall process
        self.rates = memory[_PAGE + DOWN_SET_BYTES : _REPORT]  # the table of workers/answering/rate_limit.pyx
        self._cache = 0, Cache()
        self._signatures: dict[int, memoryview] = {}

    def __del__(self) -> None:
        os.close(self.descriptor)

    @cached_property
    def down(self) -> DownSet:
        """The health checks that are down. Only the builder writes to the set."""
        return DownSet(self._memory[_PAGE:])

    def worker_state(self, number: int, worker_set: int) -> WorkerState:
        place = 2 * number + worker_set % 2
        groups = self._group_counters[2 * place * GROUP_COUNTER_BYTES :] if self._groups_start.value else None
        return WorkerState(self._memory[_WORKER_STATES + place * _WORKER_STATE_BYTES :], groups)

    def add_later_parts(self) -> None:
        """Make room for the parts that a board of an earlier release lacks. The supervisor calls this first."""
        for start, size in self._later_parts():
            if not start.value:
                start.value = self._append(size)

    def _later_parts(self) -> list[tuple[Word, int]]:
        starts = self._groups_start, self._signatures_start, self._recording_start
        return list(zip(starts, (_GROUP_COUNTERS_BYTES, MAX_SIGNATURE_BYTES, _RECORDING_BYTES), strict=True))

    @cached_property
    def _recording(self) -> memoryview:
        return memoryview(mmap.mmap(self.descriptor, _RING_RECORDS, offset=self._recording_start.value))

    @property
    def recorder_report(self) -> Report:
        return Report(self._recording[:_PAGE])

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self._recording[_PAGE:], lambda: CounterBlock.total(self.counter_blocks()).sums())

    def rings(self, number: int, worker_set: int, with_records: bool = True) -> Rings:
        """Return a worker's rings. Their records take address space and a descriptor for as long as they are kept."""
        first = 3 * (2 * number + worker_set % 2)
        start = self._recording_start.value + _RING_RECORDS + first * RING_BYTES
        records = memoryview(mmap.mmap(self.descriptor, 3 * RING_BYTES, offset=start)) if with_records else None
        heads = self._recording[_RING_HEADS + first * HEAD_BYTES :]
        return Rings(*(Ring(heads[at * HEAD_BYTES :], records and records[at * RING_BYTES :]) for at in range(3)))

    def rings_for(self, sink: Sink | None, workers: range | None = None, with_records: bool = True) -> list[Ring]:
        """Return the rings that a sink reads, or `tail`, in both worker sets. The default is all workers so far."""
        numbers = range(self.most_workers.value) if workers is None else workers
        places = [(number, worker_set) for number in numbers for worker_set in (0, 1)]
        wanted = 3 if sink == Sink.DNSTAP else 2
        return [ring for place in places for ring in self.rings(*place, with_records)[:wanted]]

    def recorded(self, sink: Sink) -> tuple[int, int]:
        """Return how many records a sink has delivered, and how many it has lost."""
        is_in_use = bool(self.sinks.value >> sink & 1)
        counts = [ring.counts(sink, is_in_use) for ring in self.rings_for(sink, with_records=False)]
        return sum(delivered for delivered, _ in counts), sum(lost for _, lost in counts)

    def signatures(self, size: int) -> memoryview:
        """Return so much of the memory of shm/board/signatures.pxd. It stays mapped, and is private without room."""
        if size not in self._signatures:
            start = self._signatures_start.value
            self._signatures[size] = memoryview(mmap.mmap(self.descriptor if start else -1, size, offset=start))
        return self._signatures[size]

    @cached_property
    def _group_counters(self) -> memoryview:
        return memoryview(mmap.mmap(self.descriptor, _GROUP_COUNTERS_BYTES, offset=self._groups_start.value))

    @property
    def worker_states(self) -> list[WorkerState]:
        """The state of each worker in the current worker set."""
        return [self.worker_state(number, self.worker_set.value) for number in range(self.workers.value)]

    @property
    def retiring_states(self) -> list[WorkerState]:
        """The state of each worker of the set before the current one that has not ended yet."""
        numbers = range(self.most_workers.value if self.worker_set.value else 0)
        states = (self.worker_state(number, self.worker_set.value - 1) for number in numbers)
        return [state for state in states if state.generation.value]

    def counter_blocks(self, number: int | None = None) -> list[CounterBlock]:
        """Return every counter block that the workers with this number have ever used, or those of all workers."""
        numbers = range(self.most_workers.value) if number is None else [number]
        states = [
            self.worker_state(each, worker_set)
            for each in numbers
            for worker_set in range(min(self.worker_set.value + 1, 2))
        ]
        return [counter_block for state in states for counter_block in (state.fast, state.slow)]

    @property
    def cache(self) -> Cache:
        if self._cache[0] != self._cache_start.value:
            self._map_cache(self._cache_start.value, self.cache_size.value, new=False)
        return self._cache[1]

    def new_cache(self, size: int) -> None:
        """Create an empty cache for the processes that start from now on.

        Running processes can go on using the old cache until `free_old_caches` releases its memory.
        """
        start = self._append(size)
        self._map_cache(start, size, new=True)
        self.cache_size.value, self._cache_start.value = size, start

    def free_old_caches(self) -> None:
        cache, start = self._cache_start.value, _FIXED_BYTES
        kept = [(word.value, size) for word, size in self._later_parts()]
        for end, size in [*sorted(part for part in kept if 0 < part[0] < cache), (cache, 0)]:
            if end - start > _PAGE:
                with mmap.mmap(self.descriptor, end - start, offset=start) as old:
                    old.madvise(mmap.MADV_REMOVE)
            start = end + size

    def _append(self, size: int) -> int:
        """Lengthen the file, and return where the new part starts."""
        start = -(-os.fstat(self.descriptor).st_size // _PAGE) * _PAGE + _PAGE
        os.ftruncate(self.descriptor, start + size)
        return start

    def _map_cache(self, start: int, size: int, new: bool) -> None:
        self._cache = start, Cache(memoryview(mmap.mmap(self.descriptor, size, offset=start)) if size else None, new)
