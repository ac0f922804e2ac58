"""Messages on a stream, each after its 16-bit length (RFC 1035 section 4.2.2)."""

from libc.stdint cimport uint8_t

from shm.address cimport address_from_bytes
from shm.cursor cimport Cursor, cursor_over, take, take_u16
from workers.answering.engine cimport Engine
from workers.answering.exchange cimport Exchange
from shm cimport codes
from shm.writer cimport Writer, put_u16, writer_into


cdef enum:
    # Small queries can have large replies. Stopping here bounds what a client that never reads can make us hold.
    ENOUGH_OUTPUT = 16384


def answer_frames(Engine engine not None, bytearray received not None, bytes client not None):
    """Take whole queries off the front of `received` and return their replies; empty when none is left to answer."""
    cdef uint8_t output[ENOUGH_OUTPUT + 2 + codes.MAX_MESSAGE]
    cdef Cursor cursor = cursor_over(<const uint8_t*><char*>received, len(received))
    cdef size_t written = 0, consumed = 0
    cdef Exchange exchange
    cdef Writer length
    exchange.client = address_from_bytes(client)
    exchange.stream = True
    while written < ENOUGH_OUTPUT:
        exchange.packet_size = take_u16(&cursor)
        exchange.packet = take(&cursor, exchange.packet_size)
        if cursor.failed:
            break
        consumed += 2 + exchange.packet_size
        exchange.buffer = output + written + 2
        engine.answer_batch(&exchange, 1)
        if exchange.reply_size:
            length = writer_into(output + written, 2)
            put_u16(&length, exchange.reply_size)
            written += 2 + exchange.reply_size
    del received[:consumed]
    return output[:written]
