from libc.stdint cimport uint8_t


# One rule of a routing table, with its numbers in network order, so that rules sort as their bytes do: by family, and
# then each prefix before the prefixes inside it. appliance/sources/routes.py has the same layout.
cdef struct PackedRule:
    uint8_t size  # of an address, in bytes
    uint8_t first[16]  # the prefix's first address, padded with zeros
    uint8_t length
    uint8_t pop[2]
    uint8_t document[4]
    uint8_t line[4]
