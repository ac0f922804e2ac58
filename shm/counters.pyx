"""Query counters. Each lane has one writer at a time; readers add the lanes up."""

from shm.native cimport address_of

LANE_BYTES = (sizeof(Counters) + 63) // 64 * 64  # whole cache lines, so that no two writers share one


cdef class Lane:
    """The counters of one transport in one worker, in `memory` or, without it, private."""

    def __init__(self, memoryview memory=None):
        self.memory = memoryview(bytearray(LANE_BYTES)) if memory is None else memory
        if len(self.memory) < LANE_BYTES or self.memory.readonly:
            raise ValueError("a lane needs LANE_BYTES of writable memory")
        self.counters = <Counters*>address_of(self.memory)

    def results(self):
        return {result.name.lower(): self.counters.results[<int>result] for result in Result}

    @property
    def truncated(self):
        return self.counters.truncated

    @property
    def unsent(self):
        return self.counters.unsent
