"""Finding out, for `check`, whether XDP could be had. It attaches and binds nothing, which restarts many cards."""

import contextlib

from appliance.config.schema import Xdp
from appliance.errors import OperatorError
from appliance.xdp.attachment import loaded_program, new_maps, open_sockets
from appliance.xdp.links import lacks_native_mode
from appliance.xdp.obstacles import NO_NATIVE_MODE, find_link, require_capabilities, require_usable, require_vacant


def obstacles(settings: Xdp, attached: set[str]) -> dict[str, str]:
    """Return why this process could not use each interface. Those in `attached` have our program already."""
    found: dict[str, str] = {}
    with contextlib.ExitStack() as closing:  # all at once, since they share the limit on locked memory
        for name in settings.interfaces:
            try:
                link = require_usable(find_link(name))
                if settings.mode == "native" and lacks_native_mode(link):
                    raise OperatorError(NO_NATIVE_MODE)
                if name not in attached:
                    require_vacant(link)
                    require_capabilities()
                    maps = new_maps(link, closing)
                    closing.enter_context(loaded_program(maps))
                    open_sockets(link, maps, range(link.queues), closing)
            except OperatorError as error:
                found[name] = str(error)
    return found
