"""How many cores this process may really use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def allowed_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def default_workers(proc: Path = Path("/proc/self")) -> int:
    """Return one worker for each allowed core, but no more than the tightest cgroup quota can keep busy."""
    quotas = [math.ceil(quota) for group in _cpu_groups(proc) if (quota := _quota(group))]
    return min([len(allowed_cores()), *quotas])


def _cpu_groups(proc: Path) -> Iterator[Path]:
    """Yield the directories of this process's cgroup and its ancestors, in cgroup v2 and in v1's cpu hierarchy."""
    try:
        memberships = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
        mounts = [line.split(" ") for line in (proc / "mountinfo").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        for mount in mounts:
            root, point, filesystem, options = mount[3], mount[4], mount[-3], mount[-1]
            unified = not controllers and filesystem == "cgroup2"
            legacy = filesystem == "cgroup" and "cpu" in controllers.split(",") and "cpu" in options.split(",")
            if (unified or legacy) and Path(path).is_relative_to(root):
                group = Path(path).relative_to(root)
                yield from (point / each for each in (group, *group.parents))


def _quota(group: Path) -> float | None:
    """Return a cgroup's CPU quota as a number of cores, or None if it has no quota."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((group / name).read_text() for name in names).split()
        except OSError:
            continue
        return None if quota in ("max", "-1") else int(quota) / int(period)
    return None
