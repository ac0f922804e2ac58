"""Random changes to local names, which go through the real feeds and publication in the test's own process."""

import json
import random

from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.fetch.feed import Feed, commit
from appliance.builder.kinds.table import FORMATS, make_plan
from appliance.builder.publish.merge import Merge
from appliance.builder.publish.name_tables import NameTables
from appliance.builder.publish.publication import publish
from appliance.builder.publish.serials import Serials
from appliance.sources.text import Document
from appliance.store.back_end import open_store
from tests.rig.engine import config_from

CONFIG = """
[hosts]
sources = ["store:/keys/", "store:/few/"]
inline = "10.0.0.1 a.z.test"
[transfer]
allow = ["127.0.0.1"]
[[zone]]
name = "z.test"
file = "store:/z"
[[zone]]
name = "b.z.test"
file = "store:/b"
[[zone]]
name = "c.c.z.test"
[[zone]]
name = "1.0.10.in-addr.arpa"
[[reverse_zone]]
cidr = "10.0.0.0/24"
pattern = "h{4}.z.test"
[[reverse_zone]]
cidr = "10.0.1.0/30"
pattern = "{ip}.elsewhere.test"
"""
ZONES = ["z.test", "b.z.test", "c.c.z.test", "1.0.10.in-addr.arpa", "0.0.10.in-addr.arpa"]
_FILLER = {f"k{number}": f"10.9.{number // 250}.{number % 250} f{number}.filler.test" for number in range(0, 2000, 2)}


class ChangingNames:
    """The names and addresses are few, so that changes meet each other."""

    def __init__(self, directory, seed):
        self.chance, self.plan = random.Random(seed), make_plan(config_from(CONFIG, directory))
        self.segment_dir = SegmentDir(directory / "state", FORMATS)
        self.segment_dir.directory.mkdir(parents=True)
        self.tables, self.serials = NameTables(self.segment_dir), Serials(open_store(self.plan.config), "/serials/", {})
        self.feeds = {key: Feed(each, self.segment_dir) for key, each in self.plan.sources.items() if each.holds_names}
        self.values = {key.target: {} for key in self.feeds}
        self.served = None
        self._reverse = next(key.target for key in self.feeds if key.kind == "reverse")

    async def start(self):
        for target in self.values:
            await self.put(target, _FILLER if target == "/keys/" else self._changes(target))
        return await self.publish()

    async def change(self):
        target = self.chance.choices(["/keys/", "/few/", "/z", "/b", self._reverse], [8, 2, 2, 2, 1])[0]
        await self.put(target, self._changes(target))
        return await self.publish()

    async def put(self, target, changes):
        """A value of None deletes its key."""
        feed = next(feed for key, feed in self.feeds.items() if key.target == target)
        self.values[target] = {key: value for key, value in (self.values[target] | changes).items() if value}
        documents = [Document(key, data=value.encode()) for key, value in changes.items() if value]
        removed = [key for key, value in changes.items() if not value] if feed.latest else None
        feed.latest = await feed.build_values(str(self.chance.random()), documents, removed)
        commit([feed])

    async def publish(self):
        sources = {key: feed.committed for key, feed in self.feeds.items()}
        self.served = await publish(self.segment_dir, self.plan, sources, 0, self.serials, self.tables)
        return self.served

    async def merge(self, changes_meanwhile):
        merge = Merge(self.segment_dir, self.tables, self.served)
        table = await merge.build()
        for _ in range(changes_meanwhile):
            await self.change()
        await merge.take_over(table, self.feeds)
        await self.publish()
        self.tables.merged = None
        return table

    def _changes(self, target):
        choice = self.chance.choice
        if target in ("/z", "/b"):
            return {target: self._zone()}
        if target == self._reverse:
            zone = {"kind": "zone", "id": "", "org_id": "", "project_id": "", "created_at": 0, "updated_at": 0}
            zone |= {"cidr": choice(["10.0.0.0/30", "10.0.1.4/30", "10.0.2.0/24"]), "ptr_pattern": "g{4}.z.test"}
            override = {"kind": "override", "ip": self._address(), "name": self._name(), "cidr": "10.0.0.0/16"}
            return {choice("rst"): choice([None, *(json.dumps(each | {"ttl": 60}) for each in (zone, override))])}
        keys = [f"k{choice([0, 1, 2, 3, 555, 998, 999, 9999])}" for _ in range(choice([1, 1, 3]))]
        return {key: "\n".join(self._host() for _ in range(choice([0, 1, 1, 3]))) for key in keys}

    def _host(self):
        options = self.chance.choice(["", "", " # +etcdhosts weight=2", " # +etcdhosts ttl=7"])
        return f"{self._address()} {self.chance.choice(['', '', '', '*.'])}{self._name()}{options}"

    def _address(self):
        return f"10.0.{self.chance.randrange(3)}.{self.chance.randrange(3)}"

    def _name(self):
        return f"{self._labels()}.{self.chance.choice(['z.test', 'z.test', 'b.z.test', 'other.test'])}"

    def _labels(self):
        return ".".join(self.chance.choices(["a", "b", "c", "h1"], k=self.chance.choice([1, 1, 2, 3])))

    def _zone(self):
        choice, serial = self.chance.choice, self.chance.randrange(3)
        lines = [f"$TTL 60\n@ SOA ns root {serial} 1 1 1 1\n@ NS {choice('ac')}"]
        for _ in range(self.chance.randrange(6)):
            name = self._labels()
            wild = f"{choice(['', '', '*.', 'a.*.'])}{name}"
            lines.append(choice([f"{wild} A {self._address()}", f"{wild} TXT {serial}", f"{name} NS a.{name}"]))
        return "\n".join(lines)
