"""One configured interface: keeps XDP attached to whichever link has its name, or knows why not."""

import logging
from collections.abc import Callable

from msgspec.structs import replace

from appliance.config.schema import XdpMode
from appliance.errors import OperatorError
from appliance.protocol.messages import XdpReport
from appliance.system.logs import about
from appliance.xdp.attachment import Attachment, BindingError
from appliance.xdp.links import Link
from appliance.xdp.obstacles import require_usable, require_vacant

log = logging.getLogger(__name__)

_BINDING_ATTEMPTS = 3  # until a reload, or a change of the link


class Interface:
    """An obstacle that arises later only empties the program's addresses, since detaching may interrupt the link."""

    def __init__(self, past: XdpReport, attachment: Attachment | None = None) -> None:
        self.name, self.attachment = past.interface, attachment
        self.error: str | None = None  # why the sockets serve
        self._past = past
        self._tried: Link | None = None  # how the link was at the last attempt to attach to it, or to add queues
        self._binding_failures = 0

    def forget_failures(self) -> None:
        self._tried, self._binding_failures = None, 0

    def fit(
        self, link: Link | None, mode: XdpMode, retries: bool, addresses: Callable[[Link], dict[bytes, bytes]]
    ) -> None:
        """Serve the link if that can be done, or raise OperatorError.

        An attempt causes events itself, so without `retries` none is repeated unless the link has changed.
        """
        link = require_usable(link)
        wanted, is_new = addresses(link), link != self._tried
        if is_new:
            self._tried, self._binding_failures = link, 0
        if self.attachment:
            if is_new and link.queues > len(self.attachment.sockets):
                self._add_queues(self.attachment, link)
        elif is_new or (retries and self._binding_failures < _BINDING_ATTEMPTS):
            self._attach(link, mode)
        if self.attachment:
            self.attachment.set_addresses(wanted)
            if self.error:
                log.info("XDP on %s: serving again", self.name, extra=about(self.name))
            self.error = None

    def fail(self, error: OperatorError) -> None:
        if self.attachment:
            self.attachment.set_addresses({})
        if str(error) != self.error:
            log.warning("XDP on %s: serving on sockets, since %s", self.name, error, extra=about(self.name))
        self.error = str(error)

    def leave(self) -> list[Attachment]:
        """Take no more queries, and give up the attachment, if there is one, for the caller to close."""
        if not (attachment := self.attachment):
            return []
        attachment.set_addresses({})
        self._past, self.attachment, self._tried = attachment.report(), None, None
        return [attachment]

    def report(self) -> XdpReport:
        report = self.attachment.report() if self.attachment else self._past
        if self.attachment and not self.error:
            return report
        return replace(report, mode="sockets", zero_copy=False, queues=0, error=self.error)

    def _attach(self, link: Link, mode: XdpMode) -> None:
        require_vacant(link)
        try:
            self.attachment = Attachment.make(link, mode, self._past)
        except BindingError:
            self._binding_failures += 1
            raise
        self.error, report = None, self.attachment.report()
        copying = "without copying" if report.zero_copy else "copying"
        log.info(
            "XDP on %s: %s, %s, queues: %d", self.name, report.mode, copying, report.queues, extra=about(self.name)
        )

    def _add_queues(self, attachment: Attachment, link: Link) -> None:
        try:
            attachment.add_queues(link)
        except OperatorError as error:
            log.warning(
                "XDP on %s: the sockets serve its new queues, since %s", self.name, error, extra=about(self.name)
            )
