# A set of addresses, as the sorted and disjoint ranges that shm.manifest.Ranges describes.

from libc.stdlib cimport calloc

from shm.primitives.address cimport address_from_bytes
from shm.primitives.native cimport uint128_t


cdef struct AddressRange:
    uint128_t first
    uint128_t last


cdef struct AddressSet:
    AddressRange* ranges
    int count


cdef inline bint has_address(const AddressSet* addresses, uint128_t address) noexcept nogil:
    cdef int low = 0, high = addresses.count, middle
    while low < high:
        middle = (low + high) >> 1
        if address < addresses.ranges[middle].first:
            high = middle
        elif address > addresses.ranges[middle].last:
            low = middle + 1
        else:
            return True
    return False


cdef inline int fill_set(AddressSet* addresses, list ranges) except -1:
    """Fill an empty set. The caller must free its `ranges`."""
    addresses.ranges = <AddressRange*>calloc(len(ranges) + 1, sizeof(AddressRange))
    if not addresses.ranges:
        raise MemoryError
    for first, last in ranges:
        addresses.ranges[addresses.count] = AddressRange(address_from_bytes(first), address_from_bytes(last))
        addresses.count += 1
    return 0
