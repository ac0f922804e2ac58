"""Entries: local records as they are parsed, packed so that a table can be made of a million without an object each.

    entry:  u8 owner size | owner | u16 role | u8 layer | u16 type | u32 TTL | u32 weight | u64 health check
            | u32 line | u16 size | RDATA

A wildcard's owner is the name above the star. A document's entries follow a heading, whose RDATA is its label.
"""

import struct
from collections import namedtuple

from libc.stdint cimport uint8_t
from libc.string cimport memcmp

from shm.cursor cimport Cursor, cursor_over
from shm.native cimport address_of

DEFAULT_TTL = 0xFFFFFFFF  # stands for `hosts.ttl`, so that changing that parses nothing again

Found = namedtuple("Found", "label line owner role layer type ttl rdata")

cdef object pack = struct.Struct(">HBHIIQIH").pack


def encode_entry(bytes owner, role, layer, rtype, ttl, bytes rdata, line=0, weight=1, check=0):
    head = pack(role, layer, rtype, ttl, weight, check, line, len(rdata))
    return b"%c%b%b%b" % (len(owner), owner, head, rdata)


def encode_heading(str label):
    return encode_entry(b"", HEADING, 0, 0, 0, label.encode()[:0xFFFF])


cdef inline str label_of(const Entry* heading):
    return heading.rdata[:heading.size].decode("utf-8", "ignore")


def split_documents(memoryview packed not None):
    """Each label with its document's heading and entries."""
    cdef Cursor cursor = cursor_over(address_of(packed), len(packed))
    cdef const uint8_t* start = cursor.at
    cdef const uint8_t* end = cursor.at
    cdef Entry entry
    documents, label = {}, None
    while take_entry(&cursor, &entry):
        if entry.role == HEADING:
            if label is not None:
                documents[label] = start[:end - start]
            label, start = label_of(&entry), end
        end = cursor.at
    if label is not None:
        documents[label] = start[:end - start]
    return documents


def count_entries(memoryview packed not None):
    cdef Cursor cursor = cursor_over(address_of(packed), len(packed))
    cdef size_t count = 0
    cdef Entry entry
    while take_entry(&cursor, &entry):
        count += entry.role != HEADING
    return count


def find_entries(memoryview packed not None, bytes owner not None, bytes rdata=None):
    """Those with this owner or this RDATA."""
    cdef Cursor cursor = cursor_over(address_of(packed), len(packed))
    cdef Entry entry, heading
    heading.rdata, heading.size = b"", 0
    found = []
    while take_entry(&cursor, &entry):
        if entry.role == HEADING:
            heading = entry
        elif equals(entry.owner, entry.owner_size, owner) or equals(entry.rdata, entry.size, rdata):
            found.append(
                Found(
                    label_of(&heading), entry.line, entry.owner[:entry.owner_size], entry.role, entry.layer, entry.type,
                    entry.ttl, entry.rdata[:entry.size],
                )
            )
    return found


cdef inline bint equals(const uint8_t* data, Py_ssize_t size, bytes other):
    return other is not None and size == len(other) and memcmp(data, <const char*>other, size) == 0
