"""Sends queries at a steady rate over every transport, and judges each reply."""

import contextlib
import itertools
import random
import select
import threading
import time
from collections import Counter

from tests.rig.appliance import TIMEOUT
from tests.soak.groups import ON_LOOPBACK, ON_THE_WIRE, WITH_IDS
from tests.soak.streams import Stream

STREAMS = "tcp", "tls", "http/1.1", "http/2"
PORTS = 32  # on loopback, and on the wire; the chance that none reaches one of two workers is one in two billion

_TICK_SECONDS = 0.01
_WINDOW = 100  # the most queries in flight. A socket's buffer holds more, so none is lost if the machine stalls
_PIPELINED = 20
_STREAM_SHARE = 0.025  # of the queries, for each kind of connection
_MOST_BATCHES = 4  # on one connection


class Load:
    """A query may go without an answer only if it was under way during a fault that excuses that."""

    def __init__(self, model, daemon, rate, seed):
        self.fault = "no fault"
        self.asked = Counter()  # by job
        self.answered = Counter()  # rightly, by transport and group
        self.outcomes = Counter()  # by verdict, fault, and whether the fault excuses the verdict
        self.wrong = []
        self._model, self._daemon, self._rate, self._random = model, daemon, rate, random.Random(seed)
        self._excuses = []  # a fault's name, the verdicts that it excuses, and from when until when
        self._waiting = {}  # by socket and id: the client, the question, when it was sent, and the fault at that time
        self._senders = {}  # by socket: its client, and where it sends to
        self._awaited = set()  # the keys in `_waiting` whose loss no fault would excuse
        self._lock = threading.Lock()
        self._ending = threading.Event()

    @contextlib.contextmanager
    def excusing(self, verdicts):
        excuse = [self.fault, verdicts, time.monotonic(), float("inf")]
        with self._lock:
            self._excuses.append(excuse)
            if "lost" in verdicts:
                self._awaited.clear()
        yield
        excuse[3] = time.monotonic()

    def drain(self):
        """Wait for the queries in flight, so that the next fault does not excuse a query that the last fault lost."""
        with self._lock:
            keys, deadline = set(self._awaited), time.monotonic() + TIMEOUT
        while keys and time.monotonic() < deadline:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                keys &= self._awaited
        assert not keys, f"{len(keys)} queries are lost"

    def end(self):
        self._ending.set()

    def run_udp(self):
        with contextlib.ExitStack() as stack:
            poller, sockets = stack.enter_context(select.epoll()), {}
            for clients in PORTS * [ON_LOOPBACK, ON_THE_WIRE][: 1 + bool(self._daemon.wire)]:
                client = clients[len(sockets) % len(clients)]
                sock, address = self._daemon.socket_for(client)
                sockets[sock.fileno()], self._senders[sock] = stack.enter_context(sock), (client, address)
                poller.register(sock, select.EPOLLIN)
            keys = ((sock, (n % 2**16).to_bytes(2)) for n in itertools.count() for sock in sockets.values())
            rate, last = self._rate * (1 - len(STREAMS) * _STREAM_SHARE), time.monotonic()
            while not self._ending.wait(_TICK_SECONDS):
                self._receive(poller, sockets)
                now = time.monotonic()
                for key in itertools.islice(keys, min(round((now - last) * rate), _WINDOW - len(self._awaited))):
                    self._send(key)
                last = now
            while self._awaited and time.monotonic() < last + TIMEOUT:
                time.sleep(_TICK_SECONDS)
                self._receive(poller, sockets)
        for key in list(self._waiting):
            self._close(key, None)

    def run_stream(self, transport):
        """Let the clients take turns, each with a connection that lasts for a few batches of queries."""
        clients = ON_LOOPBACK if transport == "tcp" else (*WITH_IDS, *ON_LOOPBACK)
        for stream in itertools.cycle([Stream(self._daemon, each._replace(transport=transport)) for each in clients]):
            with contextlib.closing(stream):
                opened = None
                for _ in range(self._random.randint(1, _MOST_BATCHES)):
                    if self._ending.wait(_PIPELINED / (self._rate * _STREAM_SHARE)):
                        return
                    opened = opened or time.monotonic()
                    if not self._ask_batch(stream, opened):
                        break

    def _ask_batch(self, stream, opened):
        """Return whether all were answered. A fault may have broken the connection at any time since it was opened."""
        questions = [self._model.question(stream.client, self._random) for _ in range(_PIPELINED)]
        sent, fault = time.monotonic(), self.fault
        replies = stream.ask(questions)
        with self._lock:
            for number, question in enumerate(questions):
                self.asked[question.job] += 1
                wire = replies.get(number)
                self._judge(stream.client, question, sent if wire else opened, time.monotonic(), fault, wire)
        return len(replies) == len(questions)

    def _send(self, key):
        if key in self._waiting:  # the 16-bit ids have wrapped around
            self._close(key, None)
        client, address = self._senders[key[0]]
        question = self._model.question(client, self._random)
        with self._lock:
            now = time.monotonic()
            self._waiting[key] = client, question, now, self.fault
            self.asked[question.job] += 1
            if not (self._excuses and self._excuses[-1][3] > now and "lost" in self._excuses[-1][1]):
                self._awaited.add(key)
        with contextlib.suppress(OSError):  # while the wire is unplugged, the query counts as lost
            key[0].sendto(key[1] + question.wire, address)

    def _receive(self, poller, sockets):
        while ready := poller.poll(0):
            for descriptor, _ in ready:
                wire = sockets[descriptor].recv(4096)
                if (key := (sockets[descriptor], wire[:2])) in self._waiting:
                    self._close(key, wire)
                else:
                    self.wrong.append(f"during '{self.fault}', a reply to no query: {wire.hex()}")

    def _close(self, key, wire):
        with self._lock:
            client, question, sent, fault = self._waiting.pop(key)
            ended = sent if key in self._awaited and not wire else time.monotonic()
            self._judge(client, question, sent, ended, fault, wire)
            self._awaited.discard(key)

    def _judge(self, client, question, sent, ended, fault, wire):
        verdict, excuse = question.verdict(wire) if wire else "lost", None
        if verdict == "wrong":
            self.wrong.append(f"during '{fault}', {question.job} for {client}: {wire.hex()}")
        elif verdict == "right":
            self.answered[client.transport, client.group] += 1
        else:
            overlapping = (each for each in self._excuses if each[2] <= ended and sent <= each[3])
            excuse = next((name for name, verdicts, *_ in overlapping if verdict in verdicts), None)
        self.outcomes[verdict, excuse or fault, bool(excuse)] += 1
