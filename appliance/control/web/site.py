"""The routes of the admin port, and who may have them."""

import ipaddress
from importlib.resources import files
from urllib.parse import urlsplit

import msgspec

from appliance.control.web.backend import Backend
from appliance.control.web.http import Request, Response
from appliance.control.web.metrics import MEDIA_TYPE, render_metrics
from appliance.errors import OperatorError
from appliance.protocol.questions import parse_question
from shm.board.counters import BUCKET_SECONDS, CounterBlock
from shm.primitives.wire_names import name_text

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}
_FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_HEALTH_SHOWN = 200


class Site:
    def __init__(self, appliance: Backend) -> None:
        self._appliance = appliance
        # Read them now, because installing a new version replaces the files under the running code.
        self._files = {
            path: Response(200, files(__package__).joinpath("static", name).read_bytes(), kind)
            for path, (name, kind) in _FILES.items()
        }

    async def respond(self, request: Request) -> Response:
        if request.path == "/healthz":
            return Response(200, b"ok\n")
        if request.path == "/readyz":
            return Response(200, b"ready\n") if self._appliance.is_ready() else Response(503, b"not ready\n")
        if refusal := self._refusal(request):
            return refusal
        if request.path == "/metrics":
            return Response(200, render_metrics(self._appliance), MEDIA_TYPE)
        if request.path == "/page/state":
            return _json(200, self._state())
        if request.path == "/page/explain":
            try:
                question = parse_question(
                    request.query.get("name", ""), *map(request.query.get, ("type", "ecs", "client"))
                )
                return _json(200, await self._appliance.explain(question))
            except (ValueError, OperatorError) as error:
                return _json(400, {"error": str(error)})
        return self._files.get(request.path) or Response(404, b"not found\n")

    def _refusal(self, request: Request) -> Response | None:
        """The response that refuses a request, or None if the request may go on.

        A name in Host must be one of ours. Otherwise a web page could reach us by pointing its own name at our address.
        """
        access = self._appliance.access
        try:
            host = (urlsplit(f"//{request.headers.get('host', 'localhost')}").hostname or "").removesuffix(".")
            if host not in ("localhost", *map(name_text, access.settings.hostnames)):
                ipaddress.ip_address(host)
        except ValueError:
            return Response(421, b"this host name is not in admin.hostnames\n")
        if access.settings.listen and access.settings.listen.address.is_loopback:
            # Another site's page cannot read our answers, but `explain` would fetch the names that it chose.
            foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
            return Response(403, b"not for other sites\n") if foreign and request.path == "/page/explain" else None
        caller = access.identify(request.headers.get("authorization"), request.has_certificate)
        if not caller or caller.org:
            challenge = {"WWW-Authenticate": 'Basic realm="shardns", charset="UTF-8"'}
            return Response(401, b"this needs a token, as a bearer token or as the password\n", headers=challenge)
        return None

    def _state(self) -> object:
        status = self._appliance.status()
        health = sorted(status.health, key=lambda each: each.healthy)
        counts = [
            buckets for buckets, _ in CounterBlock.total(self._appliance.board.counter_blocks()).latencies().values()
        ]
        return {
            "status": msgspec.structs.replace(status, health=health[:_HEALTH_SHOWN]),
            "checks": len(health),
            "bounds": BUCKET_SECONDS,
            "latencies": [sum(column) for column in zip(*counts, strict=True)],
            "top_blocked": self._appliance.top_blocked(),
        }


def _json(status: int, content: object) -> Response:
    return Response(status, msgspec.json.encode(content), "application/json")
