"""The periodic work of all processes falls on the same moments."""

import pytest

from workers import ticks


@pytest.mark.parametrize(
    ("now", "period", "wakes"),
    [(100.0, 1, 101), (100.003, 1, 101), (100.7, 1, 101), (100.7, 0.5, 101), (100.7, 2, 102), (100.999, 1, 102)],
)
def test_a_sleeper_wakes_at_the_next_multiple_that_it_has_not_just_woken_for(monkeypatch, now, period, wakes):
    monkeypatch.setattr(ticks, "monotonic", lambda: now)
    assert now + ticks.until_tick(period) == pytest.approx(wakes)
