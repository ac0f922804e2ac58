"""The decoder of HTTP/2's header blocks, against the encoder of the library hpack."""

import hpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from workers.transport.connections.hpack import FieldDecoder

NAMES = st.sampled_from([b":path", b"accept", b"x-a"]) | st.binary(max_size=20)
FIELDS = st.lists(st.tuples(NAMES, st.sampled_from([b"", b"/", 900 * b"x"]) | st.binary(max_size=200)), max_size=8)


@given(st.lists(st.tuples(FIELDS, st.booleans(), st.sampled_from([None, None, None, 0, 100, 4096])), max_size=8))
def test_it_reads_what_another_writes(blocks):
    encoder, decoder = hpack.Encoder(), FieldDecoder()
    for fields, huffman, table_size in blocks:
        if table_size not in (None, encoder.header_table_size):
            encoder.header_table_size = table_size
        assert decoder.decode(encoder.encode(fields, huffman)) == fields


def test_it_knows_every_code_and_every_static_entry():
    every_byte, static = [(b"a", bytes(range(256)))], bytes(range(0x81, 0x81 + 61))
    assert FieldDecoder().decode(hpack.Encoder().encode(every_byte)) == every_byte
    assert FieldDecoder().decode(static) == hpack.Decoder().decode(static, raw=True)


@pytest.mark.parametrize(
    "block",
    [
        "80",  # index 0
        "be",  # past the tables
        "3fe21f",  # a table of 4,097 bytes
        "8220",  # a change of the table's size after a field
        "ffffffffffffff01",  # an integer that is too long
        "0405616263",  # a value that is cut off
        "04821fff",  # more than 7 bits of padding
        "048118",  # padding that is not ones
        "0484ffffffff",  # the end-of-string symbol
    ],
)
def test_it_refuses_a_malformed_block(block):
    assert FieldDecoder().decode(bytes.fromhex(block)) is None
