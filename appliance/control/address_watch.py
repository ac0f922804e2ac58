"""Watches whether the machine has the addresses that we listen on. Their sockets are bound either way."""

import asyncio
import logging
from collections.abc import Callable

from appliance.config.values import ListenAddress
from appliance.system.local_addresses import is_present
from appliance.system.logs import about
from workers.ticks import until_tick

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0


class AddressWatch:
    def __init__(self, addresses: Callable[[], list[str]], on_appeared: Callable[[], None]) -> None:
        self._addresses, self._on_appeared = addresses, on_appeared
        self._present: dict[str, bool] = {}

    async def run(self) -> None:
        while True:
            self.check()
            await asyncio.sleep(until_tick(_POLL_SECONDS))

    def check(self) -> dict[str, bool]:
        """Returns whether each address is present now, and logs what has changed."""
        before, self._present = self._present, {}
        for address in dict.fromkeys(map(str, self._addresses())):
            was = before.get(address)
            try:
                now = is_present(ListenAddress(address).address)
            except OSError:
                now = was is not False
            self._present[address] = now
            if now and was is False:
                log.info("the address of %s has appeared", address, extra=about(address))
                self._on_appeared()
            elif not now and was is not False:
                state = "has gone" if was else "is absent"
                log.warning("the address of %s %s; it is served once it appears", address, state, extra=about(address))
        return self._present
