"""Carries out dynamic updates: each is stored, and served here, before it is reported as done."""

import logging
from collections.abc import Awaitable, Callable

from dns.rcode import NOERROR, REFUSED, SERVFAIL, Rcode

from appliance.builder.builder import Builder
from appliance.builder.kinds.records import Records
from appliance.control.zones.update_message import RejectionError, Update
from appliance.errors import OperatorError
from appliance.store.callers import ConflictError, InvalidError
from appliance.store.records import Standing, StoredRecords
from appliance.system.logs import about
from shm.primitives.wire_names import name_text
from workers.addresses import client_text
from workers.transfers.relay_messages import Relayed, Verdict

log = logging.getLogger(__name__)


async def answer_update(
    request: Relayed,
    builder: Builder,
    standing_of: Callable[[bytes], Awaitable[Standing]],
    serve: Callable[[str, int], Awaitable[object]],
) -> Verdict:
    who = f"an update from {client_text(request.client)} with the key {name_text(request.key)}"
    try:
        update = Update(request.packet, request.key, builder.plan.kind(Records).by_apex)
        if not builder.served or builder.served.manifest.lacks_names:
            raise RejectionError(SERVFAIL, "a source of the zones' names has never been read")
        standings = {name: await standing_of(name) for name in update.names}
        if closed := next((each.closed for each in standings.values() if each.closed), None):
            raise RejectionError(REFUSED, closed)
        if standings:
            await serve(*await StoredRecords(builder.store, builder.plan.config).change(standings, update.apply))
    except (RejectionError, ConflictError, InvalidError) as error:
        rcode = Rcode(error.rcode) if isinstance(error, RejectionError) else REFUSED
        log.info("%s gets %s: %s", who, rcode.name, error)
        return Verdict(int(rcode), str(error))
    except OperatorError as error:
        log.warning("%s gets SERVFAIL: %s", who, error)
        return Verdict(int(SERVFAIL), "the change could not be stored, or is not served yet")
    names = ", ".join(dict.fromkeys(name_text(each.owner) for each in update.changes[:3])) or "nothing"
    log.info("%s has changed %s", who, names + ", ..." * (len(update.changes) > 3), extra=about(name_text(update.apex)))
    return Verdict(int(NOERROR))
