"""Checks that the history has the queries that it should, and stays within its size.

A share of the load asks for *marks*, which are names that are asked for only once. Each mark that is answered must turn
up in the history, once, and with the right client, group, transport and result.
"""

import contextlib
import json
import threading
import time
from collections import Counter
from typing import NamedTuple

from appliance.errors import OperatorError
from appliance.recorder.chunks.search import Search
from appliance.recorder.history.reader import matching
from tests.rig.machine import eventually
from tests.soak.groups import LISTS, MARKED, Client
from tests.soak.questions import Question, is_absent, is_blocked, query_for

# max_size is this many bytes for each query in a second. The history then fills in about half a minute.
_BYTES_PER_RATE = 1500
_KEPT_SECONDS = 8  # of the newest queries, which take less than half of max_size
_BATCH_SECONDS = 5  # more than the age of a query in the batch that the recorder is writing
_READ_SECONDS, _MEASURE_SECONDS = 1, 0.02
_TRANSPORTS = {"xdp": "udp", "http/1.1": "https", "http/2": "https"}
_SHOWN = 3


class _Mark(NamedTuple):
    asked: float
    client: Client
    blocklist: str

    @property
    def fields(self):
        client = self.client
        outcome = "forwarded", "NXDOMAIN", None
        if client.has(self.blocklist):
            outcome = "blocked", "NOERROR", self.blocklist
        return client.address, client.group, _TRANSPORTS.get(client.transport, client.transport), "A", *outcome


def _fields_of(entry):
    return tuple(entry[key] for key in ("client", "group", "transport", "type", "result", "rcode", "list"))


class History:
    def __init__(self, rate):
        self.max_size = rate * _BYTES_PER_RATE
        self.largest = 0  # the most bytes that its files had
        self.found = set()  # the numbers of the marks
        self._path = None
        self._marks, self._awaited = [], set()
        self._misrecorded, self._repeated, self._dropped = {}, set(), set()
        self._excused = set()  # the marks that a fault may have lost
        self._first_kept = 0  # the marks before it have expired
        self._repeats = []  # from when until when a mark may be recorded twice
        self._lock, self._reading, self._ending = threading.Lock(), threading.Lock(), threading.Event()

    def install(self, daemon):
        """Return its part of the configuration."""
        self._path = daemon.state / "history.sqlite"
        return f'[history]\nkeep = "1d"\nmax_size = "{self.max_size // 1000}kB"\n'

    def marked(self, client, number):
        blocklist = LISTS[number % len(LISTS)]
        with self._lock:
            mark = len(self._marks)
            self._marks.append(_Mark(time.monotonic(), client, blocklist))

        def is_right(reply):
            with self._lock:
                self._awaited.add(mark)
            return is_blocked(reply) if client.has(blocklist) else is_absent(reply)

        job = "marked" if client.has(blocklist) else "absent"
        return Question(job, query_for(f"absent{mark}.{blocklist}.{MARKED}"), is_right)

    @contextlib.contextmanager
    def losing(self):
        """Excuse the loss of the queries that are answered during the block, but of none from before it."""
        with self._lock:
            earlier, answered = self._missing(), self._awaited | self.found
        with contextlib.suppress(AssertionError):  # `complaints` names those that are missing
            eventually(lambda: time.sleep(0.05) or self._try_to_read() or earlier <= self.found)
        yield
        with self._lock:
            self._excused |= set(range(len(self._marks))) - answered

    @contextlib.contextmanager
    def expiring(self):
        """Excuse the deletion of all queries up to the end of the block, in which the clock jumps past `keep`."""
        with self.losing():
            self._first_kept = float("inf")
            yield
            self._first_kept = len(self._marks)

    @contextlib.contextmanager
    def repeating(self):
        """Excuse it if the batch that the recorder is writing during the block is recorded twice."""
        self._repeats.append(span := [time.monotonic() - _BATCH_SECONDS, float("inf")])
        yield
        span[1] = time.monotonic()

    def run(self):
        """Watch the files' size, and read the marks before newer queries push them out."""
        due = 0
        while not self._ending.wait(_MEASURE_SECONDS):
            self._measure()
            if time.monotonic() > due:
                self._try_to_read()
                due = time.monotonic() + _READ_SECONDS

    def end(self):
        self._ending.set()

    def read(self):
        with self._reading:
            pieces = matching(self._path, Search(domain=MARKED.encode()))
            entries = [json.loads(line) for piece in pieces for line in piece.splitlines()]
            counts = Counter()
            for entry in entries:
                number = int(entry["name"].partition(".")[0].removeprefix("absent"))
                counts[number] += 1
                if number in self._awaited and _fields_of(entry) != self._marks[number].fields:
                    self._misrecorded[number] = entry
            self._repeated |= {number for number, count in counts.items() if count > 1}
            self._note_the_dropped(counts)
            with self._lock:
                self.found |= (arrived := self._awaited & counts.keys())
                self._awaited -= arrived

    def complaints(self):
        """Call this after the daemon has stopped, since a stop must write all that still waits."""
        try:
            self.read()
        except OperatorError as error:
            yield str(error)
        repeated = [each for each in self._repeated if not self._may_repeat(self._marks[each])]
        for flaw, numbers in (("lacks", self._missing()), ("repeats", repeated), ("deleted too soon", self._dropped)):
            if numbers:
                some = {number: self._marks[number] for number in sorted(numbers)[:_SHOWN]}
                yield f"the history {flaw} {len(numbers)} marks, such as {some}"
        for number, entry in list(self._misrecorded.items())[:_SHOWN]:
            yield f"the history has {entry} in place of {self._marks[number].fields}"
        if not self.found:
            yield "no mark was found in the history"
        if self.largest > self.max_size:
            yield f"the history took {self.largest:,} bytes, and max_size is {self.max_size:,}"
        if self._path.with_suffix(".sqlite.damaged").exists():
            yield "the history was damaged"

    def _try_to_read(self):
        with contextlib.suppress(OperatorError):  # as on a full disk; the marks are then found later
            self.read()

    def _measure(self):
        with contextlib.suppress(FileNotFoundError):
            size = sum(path.stat().st_size for path in sorted(self._path.parent.glob(f"{self._path.name}*")))
            self.largest = max(self.largest, size)

    def _note_the_dropped(self, present):
        since = time.monotonic() - _KEPT_SECONDS
        for number in reversed(range(len(self._marks))):
            if self._marks[number].asked < since or number < self._first_kept:
                return
            if number in self.found and number not in present:
                self._dropped.add(number)

    def _missing(self):
        return self._awaited - self._excused

    def _may_repeat(self, mark):
        return any(first <= mark.asked <= last for first, last in self._repeats)
