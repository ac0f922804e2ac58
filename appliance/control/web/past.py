"""What the page shows of the past: the totals of each minute, and what the history has."""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec

from appliance.control.web.backend import Backend
from appliance.control.web.lookups import addresses_of, host_names
from appliance.errors import OperatorError, quoted
from appliance.protocol.messages import PastQuery
from appliance.recorder.chunks.search import Search, network_of
from appliance.recorder.history import reader
from appliance.sources.domain_names import parse_domain
from appliance.system.state_dir import history_path
from shm.board.counters import BUCKET_SECONDS, RESULT_NAMES
from shm.board.timeline import Minute
from shm.primitives.wire_names import address_text, name_text

_STEPS = {"day": (600, 144), "hour": (60, 60)}  # the seconds in each step of a plot, and the number of steps
_MOST_QUERIES = 1000
_SUBJECTS: tuple[reader.Subject, ...] = ("names", "blocked", "clients")
_LINES = msgspec.json.Decoder(PastQuery)


class Past:
    """Its methods take a request's parameters, and raise ValueError or OperatorError."""

    def __init__(self, appliance: Backend) -> None:
        self._appliance = appliance
        self._searches = ThreadPoolExecutor(1, "history")  # so that pages take at most one core from the answers
        self._earlier: list[Minute] | None = None  # those of earlier runs
        self._rankings: dict[str, tuple[float, Mapping[reader.Subject, reader.Ranking]]] = {}  # each with its expiry
        self._ranking = asyncio.Lock()

    async def totals(self, given: Mapping[str, str]) -> object:
        step, count = _STEPS[_span(given)]
        first, timeline = (int(time.time()) // step - count + 1) * step, self._appliance.board.timeline
        if self._earlier is None and (path := self._path()):
            with contextlib.suppress(OperatorError):
                stored = await asyncio.to_thread(reader.minutes, path, int(time.time() - 86400) * 1000, None)
                self._earlier = [each for each in stored if each.id not in timeline.ids]
        results = [[0] * len(RESULT_NAMES) for _ in range(count)]
        latencies = [[0] * (len(BUCKET_SECONDS) + 1) for _ in range(count)]
        for minute in (*(self._earlier or ()), *timeline.minutes()):
            if 0 <= (at := (minute.start - first) // step) < count:
                results[at] = list(map(int.__add__, results[at], minute.results))
                latencies[at] = list(map(int.__add__, latencies[at], minute.latencies))
        shape = {"first": first, "step": step, "names": RESULT_NAMES, "bounds": BUCKET_SECONDS}
        return shape | {"results": results, "latencies": latencies}

    async def top(self, given: Mapping[str, str]) -> object:
        """A ranking is used again for twenty times as long as it took."""
        span, path = _span(given), self._history()
        async with self._ranking:
            if self._rankings.get(span, (0, {}))[0] < (began := time.monotonic()):
                search = Search(since=int(time.time() - _STEPS[span][0] * _STEPS[span][1]) * 1000)
                work = partial(reader.rankings, path, search, _SUBJECTS, 10)
                found = await asyncio.get_running_loop().run_in_executor(self._searches, work)
                self._rankings[span] = began + 20 * (time.monotonic() - began), found
        ranked = {str(subject): ranking.entries for subject, ranking in self._rankings[span][1].items()}
        return {**ranked, "hosts": self._hosts([client for client, _ in ranked["clients"]])}

    async def queries(self, given: Mapping[str, str]) -> object:
        """The newest first. `search` is a client's address or network, or any part of a name.

        The text may also be a client's name or a group's. The response says which `reading` of it was taken, and a
        request that gives that back gets the same one, whatever has been asked for since.
        """
        text, result = given.get("search", "").strip().lower(), given.get("result", "")
        if result not in ("", *RESULT_NAMES) or not (count := given.get("count", "50")).isdecimal():
            raise ValueError("no such result or count")
        until = min(max(int(given["until"]), 0), 2**48) if given.get("until") else None
        network = None
        with contextlib.suppress(ValueError):
            network = network_of(text)
        if not network and not text.isascii():
            text = name_text(parse_domain(text))
        part = b"" if network else text.removeprefix("*").removesuffix(".").encode()
        search = Search(part=part, network=network, results=frozenset(filter(None, [result])), until=until)
        readings = {"text": search, **dict(self._other_readings(search, text))}
        if (reading := given.get("reading", "")) not in readings:
            reading = await self._first_with_queries(readings)
        batches = await self._newest(readings[reading], min(max(int(count), 1), _MOST_QUERIES))
        found = [query for lines in batches for query in _LINES.decode_lines(lines)]
        hosts = self._hosts([each.client for each in found if each.client])
        return {"queries": found[::-1], "hosts": hosts, "reading": reading if found else None}

    async def _first_with_queries(self, readings: Mapping[str, Search]) -> str:
        """The whole history decides, so that the time and the result that are wanted cannot change the reading."""
        *earlier, last = readings
        for name in earlier:
            if await self._newest(replace(readings[name], results=frozenset(), until=None), 1):
                return name
        return last

    async def _newest(self, search: Search, count: int) -> list[bytearray]:
        work = partial(reader.newest, self._history(), search, count)
        return await asyncio.get_running_loop().run_in_executor(self._searches, work)

    def _other_readings(self, search: Search, text: str) -> Iterator[tuple[str, Search]]:
        """The list shows clients' names and groups, so people search for those too."""
        builder = self._appliance.builder
        for address in addresses_of(self._appliance.engine(), text)[:4] if search.part and builder.served else ():
            yield address_text(address), replace(search, part=b"", network=(address, 8 * len(address)))
        if any(group.name.casefold() == text for group in builder.plan.config.group):
            yield "group", replace(search, part=b"", group=text)

    def _path(self) -> Path | None:
        config = self._appliance.builder.plan.config
        return history_path(config.server.state_dir) if config.history else None

    def _history(self) -> Path:
        if not (path := self._path()):
            raise OperatorError("there is no [history] in the configuration")
        return path

    def _hosts(self, clients: list[str]) -> dict[str, str]:
        return host_names(self._appliance.engine(), clients) if self._appliance.builder.served else {}


def _span(given: Mapping[str, str]) -> str:
    if (span := given.get("span", "day")) not in _STEPS:
        raise ValueError(f"{quoted(span)} is not day or hour")
    return span
