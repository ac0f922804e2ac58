"""Samples the memory of the processes that a benchmark starts."""

import contextlib
import threading
from collections.abc import Iterator

import psutil


@contextlib.contextmanager
def peak_memory(with_files: bool = False) -> Iterator[list[int]]:
    """The most anonymous memory that this process's descendants, and what it has added itself, held together.

    `with_files` measures their PSS instead, which has the pages of mapped files too, and each shared page once.
    """

    def held_by(process: psutil.Process) -> int:
        with contextlib.suppress(psutil.Error):
            if with_files:
                return int(process.memory_full_info().pss)
            info = process.memory_info()
            return int(info.rss - info.shared)
        return 0

    def sample() -> None:
        own = psutil.Process()
        before = {each.pid: held_by(each) for each in [own, *own.children(recursive=True)]}
        while not done.wait(0.02):
            processes = [own, *own.children(recursive=True)]
            peak[0] = max(peak[0], sum(max(held_by(each) - before.get(each.pid, 0), 0) for each in processes))

    peak, done = [0], threading.Event()
    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peak
    finally:
        done.set()
        sampler.join()
