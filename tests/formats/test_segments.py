"""The on-disk format of segments, and of the structures that are stored in them."""

import ctypes
import random
import struct

import msgspec
import pytest
from msgspec.structs import replace

from appliance.sources.domain_names import parse_name
from shm.blocklist import index as block_index
from shm.blocklist.rules import Kind, Rule, encode_policy
from shm.blocklist.writer import BlockIndexWriter
from shm.board.board import Board
from shm.board.counters import CounterBlock
from shm.names.entries import encode_entry
from shm.names.graph import NameGraph
from shm.names.table import Role
from shm.names.writer import write_name_table
from shm.segment import Format, Segment, SegmentError, write_segment
from tests.rig.engine import Answerer
from tests.rig.siphash import siphash
from workers.answering.engine import Engine
from workers.answering.view import View

FORM = Format("test", 1)
KEY = bytes(range(16))
BOARD = Board()


def engine_over(directory):
    """Return a function that opens an engine on the segments `names` and `list` in `directory`."""
    usual = Answerer('[server]\ntrusted = ["::"]\n[[blocklist]]\nsource = "a"', a="a.test").engine.view.manifest
    manifest = replace(usual, hash_key=KEY, names="names", lists=[replace(usual.lists[0], segment="list")])
    return lambda: Engine(View(directory, manifest), CounterBlock(), BOARD)


def stage(engine, name):
    return engine.answer(struct.pack(">6H", 0, 0, 1, 0, 0, 0) + name + b"\0\1\0\1", bytes(16))[1]["stage"]


def test_a_segment_is_messagepack_with_aligned_arrays(tmp_path):
    arrays = [b"a", b"", 1000 * b"b", 63 * b"c"]
    write_segment(tmp_path / "s", FORM, {"answer": 42}, iter(arrays), len(arrays))
    kind, version, stored, head, _ = msgspec.msgpack.decode((tmp_path / "s").read_bytes())
    assert (kind, version, [data for _, data in stored], head) == ("test", 1, arrays, {"answer": 42})
    segment = Segment(tmp_path / "s", FORM)
    segment.verify()
    for array in segment.arrays:
        buffer = (ctypes.c_void_p * 16)()  # room for a Py_buffer, whose first field is the address
        ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(array), buffer, 0)
        assert buffer[0] % 64 == 0
        ctypes.pythonapi.PyBuffer_Release(buffer)


def test_every_changed_byte_and_every_cut_is_noticed(tmp_path):
    write_segment(tmp_path / "s", FORM, "head", [b"array"], 1)
    whole = (tmp_path / "s").read_bytes()
    for at in range(len(whole)):
        for number, damaged in enumerate((whole[:at], whole[:at] + bytes([whole[at] ^ 0x81]) + whole[at + 1 :])):
            path = tmp_path / f"{at}-{number}"
            path.write_bytes(damaged)
            with pytest.raises(SegmentError):
                Segment(path, FORM).verify()


def test_another_version_is_refused(tmp_path):
    write_segment(tmp_path / "s", Format("test", 2), None)
    with pytest.raises(SegmentError, match="version 2, not test version 1"):
        Segment(tmp_path / "s", FORM)


@pytest.mark.parametrize("run_size", [1 << 22, 30_000], ids=["in memory", "spilled"])
@pytest.mark.parametrize("copies", [1, 2])
def test_the_index_holds_its_names_and_no_others_in_ten_bytes_each(tmp_path, run_size, copies):
    names = [parse_name(f"n{number}.test") for number in range(300_000)]
    with BlockIndexWriter(tmp_path / "list", KEY, run_size) as writer:
        for name in names[:200_000] * copies:
            writer.add(name, writer.number(Rule(Kind.SELF)))
        writer.finish()
    assert writer.names == 200_000
    assert (tmp_path / "list").stat().st_size <= 10 * 200_000
    write_name_table(tmp_path / "names", NameGraph(KEY, [], 60))
    engine = engine_over(tmp_path)()
    assert [stage(engine, name) for name in names] == 200_000 * ["blocked"] + 100_000 * ["unknown"]


def test_the_index_merges_a_names_rules_as_encode_policy_does(tmp_path):
    chance, addresses = random.Random(1), [bytes([number]) * size for number in range(6) for size in (4, 16)]
    for _ in range(200):
        kinds = chance.sample([Kind.SELF, Kind.SUBTREE, Kind.SUBTREE | Kind.INHERITS], chance.choice([1, 1, 2]))
        rules = [
            Rule(chance.choice(kinds), chance.randrange(4), tuple(chance.choices(addresses, k=chance.randrange(4))))
            for _ in range(chance.choice([1, 2, 3, 8, 9]))
        ]
        with BlockIndexWriter(tmp_path / "list", KEY) as writer:
            for rule in rules:
                writer.add(b"\1a\0", writer.number(rule))
            writer.finish()
        assert Segment(tmp_path / "list", block_index.FORMAT).arrays[-1] == b"\0" + encode_policy(rules)[0]


@pytest.mark.parametrize("name", ["a", "seven77.eight888.test", f"{63 * 'x'}.y", 127 * "a."])
def test_fingerprints_are_siphash(tmp_path, name):
    # A published test vector, which checks the rig's own SipHash.
    assert struct.pack("<2Q", *siphash(KEY, b"", 2, 4, True)).hex() == "a3817f04ba25a8e66df67214c7550293"
    labels = [bytes([len(label)]) + label for label in name.rstrip(".").encode().split(b".")]
    _, mark = siphash(KEY, b"".join(label + bytes(-len(label) % 8) for label in reversed(labels)), 1, 3, True)
    with BlockIndexWriter(tmp_path / "list", KEY) as writer:
        writer.add(parse_name(name), writer.number(Rule(Kind.SELF)))
        writer.finish()
    assert Segment(tmp_path / "list", block_index.FORMAT).arrays[0].cast("Q")[0] >> 12 == mark >> 12


def test_damage_that_no_checksum_saw_still_cannot_crash_or_stall_the_engine(tmp_path):
    names = [parse_name(f"n{number}.test") for number in range(20)]
    kinds = [(Role.OWN, 1, 1), (Role.OWN, 1, 2), (Role.ZONE, 6, 1), (Role.STAR, 5, 1), (Role.CUT, 2, 1)]
    entries = [
        encode_entry(name, role, 0, rtype, 60, names[weight], 0, weight)
        for name in names[:10]
        for role, rtype, weight in kinds
    ]
    write_name_table(tmp_path / "names", NameGraph(KEY, [memoryview(b"".join(entries))], 60))
    with BlockIndexWriter(tmp_path / "list", KEY) as writer:
        for name in names:
            writer.add(name, writer.number(Rule(Kind.SUBTREE, addresses=(name[:4],))))
        writer.finish()
    whole = {name: (tmp_path / name).read_bytes() for name in ("names", "list")}
    chance, stages = random.Random(1), set()
    open_engine = engine_over(tmp_path)
    for _ in range(500):
        for name, data in whole.items():
            damaged = bytearray(data)
            for _ in range(10):
                damaged[chance.randrange(64, len(data) - 60)] = chance.choice([0, 255, chance.randrange(256)])
            (tmp_path / name).unlink()
            (tmp_path / name).write_bytes(damaged)
        try:
            engine = open_engine()
        except SegmentError:
            continue
        stages.update(stage(engine, name) for name in names)
    assert {"local", "blocked", "unknown"} <= stages
