"""The ranges in which a prefix is read from etcd."""

import random
from bisect import bisect_left

import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.store.interface import key_range
from appliance.store.key_windows import Window


def read(keys, limit):
    """Return the keys that are read from a model of etcd, how many it has counted for that, and the requests."""
    window, found, counted, requests = Window(*key_range("/p/")), [], 0, 0
    while True:
        assert window.start < window.end
        low, high = bisect_left(keys, window.start), bisect_left(keys, window.end)
        found += keys[low : min(high, low + limit)]
        counted, requests = counted + high - low, requests + 1
        if high - low > limit:
            window.after_full_page(keys[low], found[-1])
        elif not window.after_its_last_page():
            return found, counted, requests


@given(st.sets(st.lists(st.sampled_from(b"\0/0a\xfe\xff"), max_size=6).map(bytes)), st.integers(1, 4))
def test_every_key_is_read_once_and_no_neighbour(names, limit):
    own = sorted(b"/p/" + name for name in names)
    assert read([b"/p", *own, b"/p0", b"/q/a"], limit)[0] == own


@pytest.mark.parametrize("form", [b"/p/h%d.example", b"/p/%x", b"/p/a/long/common/beginning/%012d"])
def test_the_work_grows_little_faster_than_the_keys(form):
    keys = sorted(form % number for number in random.Random(1).sample(range(10**6), 200_000))
    found, counted, requests = read(keys, 200)
    assert found == keys
    assert counted < 40 * len(keys)  # it is 500 times the keys if each range reaches to the end
    assert requests < 3000
