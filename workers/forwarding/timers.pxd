# A binary heap of timers, with the earliest first. Each timer knows its place, so that it can be moved or removed.

from libc.stdint cimport uint64_t


cdef struct Timer:
    uint64_t due  # in nanoseconds
    size_t place  # in the heap; 0 while it is not set


cdef struct Timers:
    Timer** heap  # from place 1; it has room for every timer
    size_t count


cdef inline void settle(Timers* timers, Timer* timer, size_t place) noexcept nogil:
    """Put a timer into the hole at `place`, or as far above or below it as its time requires."""
    cdef size_t other
    while True:
        other = 2 * place + (2 * place < timers.count and timers.heap[2 * place + 1].due < timers.heap[2 * place].due)
        if place > 1 and timer.due < timers.heap[place // 2].due:
            other = place // 2
        elif other > timers.count or timer.due <= timers.heap[other].due:
            break
        timers.heap[place] = timers.heap[other]
        timers.heap[place].place, place = place, other
    timers.heap[place], timer.place = timer, place


cdef inline void clear_timer(Timers* timers, Timer* timer) noexcept nogil:
    cdef size_t place = timer.place
    if place:
        timer.place = 0
        timers.count -= 1
        if place <= timers.count:
            settle(timers, timers.heap[timers.count + 1], place)


cdef inline void set_timer(Timers* timers, Timer* timer, uint64_t due) noexcept nogil:
    clear_timer(timers, timer)
    timer.due = due
    timers.count += 1
    settle(timers, timer, timers.count)


cdef inline Timer* earliest(const Timers* timers) noexcept nogil:
    return timers.heap[1] if timers.count else NULL
