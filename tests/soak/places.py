"""A route by place, with a shift, a limit on its answers and a PoP that is a name."""

from collections import Counter

from tests.rig.places import city, database
from tests.soak.questions import Question, address_for, query_for, subnet_option, wire_name
from tests.soak.registers import PLACED

_HEAVY, _LIGHT, _LONDON, _DEFAULT = (f"198.51.100.{number}" for number in range(1, 5))
_PARTNER = "edge.partner.example"
_NAME = "placed.soak.test"
_SHIFTED = 0.25

SECTION = f"""
[[route]]
names = ["{_NAME}", "geofeed0.soak.test"]
geo = ["geofeed", "places.mmdb"]
default = "rest"
shift = {{ lon = {{ to = "fra", percent = {100 * _SHIFTED:.0f} }} }}
max_answers = 1
[route.places]
"continent:EU" = "fra"
"country:GB" = "lon"
"region:US-CA" = "partner"
"country:SE" = "sto"
"continent:SA" = "sao"
[route.pops]
fra = ["{_HEAVY} weight=3", "{_LIGHT}"]
lon = ["{_LONDON}"]
rest = ["{_DEFAULT}"]
sto = ["{PLACED["SE"]}"]
sao = ["{PLACED["BR"]}"]
partner = ["{_PARTNER}."]
"""


def is_far_from(count, total, share):
    """Whether the count is seven standard deviations from its share, or there are no samples to tell by."""
    return not total or abs(count - share * total) > 7 * (total * share * (1 - share)) ** 0.5


class Places:
    def __init__(self):
        self._is_shifted = {}  # by network, as its first answer had it
        self._given = Counter()  # the addresses of the PoP that has two

    def install(self, daemon):
        places = city("EU", "GB"), city("NA", "US", "CA"), city("EU", "DE"), city("NA", "US", "TX")
        networks = {f"10.{second}.0.0/16": place for second, place in enumerate(places)}
        (daemon.directory / "places.mmdb").write_bytes(database(networks))

    def placed(self, number):
        second, third = (0, 2, 3)[number % 3], number >> 8 & 255
        network = f"10.{second}.{third}.0"

        def is_right(reply):
            if not reply.wire.endswith(subnet_option(network, 16 if second else 24)):
                return False
            if is_in_fra := reply.addresses in ([_HEAVY], [_LIGHT]):
                self._given.update(reply.addresses)
            if second:
                return is_in_fra if second == 2 else reply.addresses == [_DEFAULT]
            is_as_before = self._is_shifted.setdefault(network, is_in_fra) == is_in_fra
            return is_as_before and (is_in_fra or reply.addresses == [_LONDON])

        return Question("placed", query_for(_NAME, option=subnet_option(network, 0)), is_right)

    def aliased(self, number):
        """Ask from the place whose PoP is a name. The daemon follows the CNAME through its upstream."""
        network, target = f"10.1.{number & 255}.0", wire_name(_PARTNER)

        def is_right(reply):
            has_scope = reply.wire.endswith(subnet_option(network, 16))
            return has_scope and [data for _, data in reply.records] == [target, address_for(target)]

        return Question("aliased", query_for(_NAME, option=subnet_option(network, 0)), is_right)

    def complaints(self):
        if is_far_from(self._given[_HEAVY], self._given.total(), 0.75):
            yield f"weights of 3 and 1 gave the single answers {dict(self._given)}"
        if is_far_from(shifted := sum(self._is_shifted.values()), len(self._is_shifted), _SHIFTED):
            yield f"a shift of {_SHIFTED:.0%} moved {shifted} of {len(self._is_shifted)} networks"
