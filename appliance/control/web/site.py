"""The routes of the admin port, and who may have them."""

import asyncio
import ipaddress
from collections.abc import Awaitable, Callable
from importlib.resources import files
from urllib.parse import unquote, urlsplit

import msgspec

from appliance.control.web.actions import act
from appliance.control.web.backend import Backend
from appliance.control.web.http import Request, Response
from appliance.control.web.masked_clients import stand_in
from appliance.control.web.past import Past
from appliance.control.web.state import state_of
from appliance.errors import OperatorError
from appliance.protocol.questions import parse_question
from appliance.sources.record_names import escaped_name
from appliance.store.callers import ConflictError
from shm.manifest import id_digest
from shm.primitives.wire_names import name_text

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}
_MEDIA_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_ACT = "/page/act"


class Site:
    def __init__(self, appliance: Backend) -> None:
        self._appliance, past = appliance, Past(appliance)
        # Read them now, because installing a new version replaces the files under the running code.
        self._files = {
            f"/{each.name}".removesuffix("index.html"): Response(200, each.read_bytes(), kind)
            for each in files(__package__).joinpath("static").iterdir()
            if (kind := _MEDIA_TYPES.get(each.name.rpartition(".")[2]))
        }
        self._page_routes: dict[str, Callable[[Request], Awaitable[object]]] = {
            "/page/state": self._state,
            "/page/explain": self._explain,
            "/page/totals": lambda request: past.totals(request.query),
            "/page/top": lambda request: past.top(request.query),
            "/page/queries": lambda request: past.queries(request.query),
            _ACT: self._act,
        }

    async def respond(self, request: Request) -> Response:
        if (request.body is not None) != (request.path == _ACT):
            allowed = "POST" if request.path == _ACT else "GET, HEAD"
            return Response(405, f"only {allowed}\n".encode(), headers={"Allow": allowed})
        if request.path == "/healthz":
            return Response(200, b"ok\n")
        if request.path == "/readyz":
            return Response(200, b"ready\n") if self._appliance.is_ready() else Response(503, b"not ready\n")
        if refusal := self._refusal(request):
            return refusal
        if request.path == "/metrics":
            from appliance.control.web.metrics import MEDIA_TYPE, render_metrics  # its libraries are slow to import

            return Response(200, render_metrics(self._appliance), MEDIA_TYPE)
        if route := self._page_routes.get(request.path):
            try:
                return _json(200, await route(request))
            except (ValueError, OperatorError) as error:
                return _json(409 if isinstance(error, ConflictError) else 400, {"error": str(error)})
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
        if request.path in self._page_routes and _is_from_another_site(request):
            return _json(403, {"error": "this is not for other sites"})
        is_open = access.settings.listen and access.settings.listen.address.is_loopback
        if not is_open and not access.may_look(request.headers.get("authorization"), request.has_certificate):
            challenge = {"WWW-Authenticate": 'Basic realm="shardns", charset="UTF-8"'}
            return Response(401, b"this needs a token, as a bearer token or as the password\n", headers=challenge)
        if request.path == _ACT and not self._may_write(request):
            return _json(403, {"error": "this needs a token that may write"})
        return None

    def _may_write(self, request: Request) -> bool:
        """A token that is typed into the page has a header of its own, and leaves the browser's login as it is."""
        typed = request.headers.get("shardns-token")
        authorization = f"Bearer {unquote(typed)}" if typed else request.headers.get("authorization")
        return self._appliance.access.may_write(authorization, request.has_certificate)

    async def _state(self, request: Request) -> object:
        rights = {"may_write": self._may_write(request), "has_writers": self._appliance.access.has_writers}
        return state_of(self._appliance) | rights

    async def _explain(self, request: Request) -> object:
        """A `past` query may have a `group`, one of whose ids its client may have given, and any bytes in its name.

        If the history has masked its client, an address of the same group stands in.
        """
        given = request.query
        name, is_past = given.get("name", ""), "past" in given
        question = parse_question("." if is_past else name, *map(given.get, ("type", "ecs", "client")))
        if is_past and name != ".":
            question.name = escaped_name(name.encode())
        config, group = self._appliance.builder.plan.config, given.get("group", "")
        if ids := next((each.ids for each in config.group if each.name == group), None):
            question.id_digest = id_digest(ids[0].encode())
        elif given.get("past") == "masked":
            masked = question.client if given.get("client") else None
            if client := await asyncio.to_thread(stand_in, config, group, masked):
                question.client = client
        return await self._appliance.explain(question)

    async def _act(self, request: Request) -> object:
        return {"done": await act(self._appliance, request.body or b"")}


def _is_from_another_site(request: Request) -> bool:
    """Such a page cannot read our responses, but a browser would send its requests with our login.

    Browsers send Sec-Fetch-Site only to loopback and over TLS. They let another site send JSON, or a header of its own,
    only after a preflight request, which we never allow.
    """
    headers = request.headers
    if "shardns-page" not in headers:
        return True
    if request.body is not None and headers.get("content-type", "").partition(";")[0].strip() != "application/json":
        return True
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2].lower() != headers.get("host", "").lower()


def _json(status: int, content: object) -> Response:
    return Response(status, msgspec.json.encode(content), "application/json")
