"""Forwarding: the upstreams, which names go to which, and the limits on TTLs in the cache."""

import contextlib
import ssl
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import msgspec
import xxhash

from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.config.schema import Config
from appliance.config.values import UpstreamUrl
from appliance.errors import OperatorError
from appliance.system.certificates import client_context, read_pem
from shm import manifest
from shm.primitives.wire_names import ROOT

# In the order of UpstreamEntry.label_slots.
_UPSTREAM_METRICS = ("upstream_queries", "upstream_failures", "upstream_latency", "upstream_streak", "upstream_loops")


class Forwarding(Kind):
    """Each rule's upstreams are a group, numbered from 0. The general upstreams are the last group."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        forward = config.forward
        general = {ROOT: len(forward.rule)} if forward.upstreams else {}
        ruled = {bytes(domain): number for number, rule in enumerate(forward.rule) for domain in rule.domains}
        self._domains = msgspec.msgpack.encode(general | ruled)
        self._ca_data, self._system_ca_stamp = b"", "" if forward.ca else _system_ca_stamp()
        if forward.ca:
            try:
                self._ca_data = read_pem(forward.ca)
                client_context(
                    forward.ca
                )  # so that a bad file refuses the configuration, and does not fail in a worker
            except OperatorError as error:
                raise OperatorError(f"forward.ca: {error}") from None

    async def publish(self, draft: Draft) -> ManifestFields:
        forward, cache = self.config.forward, self.config.cache
        groups = [rule.upstreams for rule in forward.rule] + [forward.upstreams] * bool(forward.upstreams)
        urls = {(url, url.path): url for group in groups for url in group}  # a URL's text may hide its path
        if not urls:
            return {"forwarding": None}
        for_clients = len(urls)
        urls |= {(url, url.path): url for url in forward.bootstrap}
        numbers = {key: number for number, key in enumerate(urls)}
        *numbered, bootstrap = (
            list(dict.fromkeys(numbers[url, url.path] for url in group)) for group in (*groups, forward.bootstrap)
        )
        endpoints = [(url.transport, url.host, url.port, url.path, url.name) for url in urls.values()]
        upstreams = [
            manifest.UpstreamEntry(
                label,
                *endpoint,
                tuple(draft.label_slot(each, label) for each in _UPSTREAM_METRICS),
                draft.label_slot("upstream_answered", label),
            )
            for label, endpoint in zip(_labels(urls.values()), endpoints, strict=True)
        ]
        forwarding = manifest.Forwarding(
            upstreams=upstreams,
            server_sets=numbered,
            domains=self._domains,
            timeout=float(forward.timeout),
            ca=str(forward.ca) if forward.ca else None,
            min_ttl=cache.min_ttl,
            max_ttl=cache.max_ttl,
            stale=cache.stale_ttl,
            salt=xxhash.xxh3_64_intdigest(msgspec.msgpack.encode((endpoints[:for_clients], numbered, self._domains))),
            bootstrap=bootstrap,
            ca_data=self._ca_data,
            system_ca_stamp=self._system_ca_stamp,
        )
        return {"forwarding": forwarding}


def _labels(urls: Iterable[UpstreamUrl]) -> Iterable[str]:
    """Number the URLs that differ only in a hidden path, so that each has counters of its own."""
    seen: Counter[str] = Counter()
    for text in map(str, urls):
        seen[text] += 1
        yield text if seen[text] == 1 else f"{text} ({seen[text]})"


def _system_ca_stamp() -> str:
    places, stamps = ssl.get_default_verify_paths(), []
    for place in filter(None, (places.cafile, places.capath)):
        with contextlib.suppress(OSError):
            stamps.append(str(Path(place).stat().st_ctime_ns))
    return " ".join(stamps)
