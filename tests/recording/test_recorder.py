"""The recorder's process: when it exists, and what changes and faults cost its sinks."""

import contextlib
import json
import os
import signal
import socket
from pathlib import Path

import pytest

from tests.rig.admin import Scrape
from tests.rig.appliance import Appliance
from tests.rig.machine import eventually, free_port, repeating, run
from tests.rig.query_log import logged, tail
from tests.rig.recording import ask_numbered, messages_in, numbers_in, serve, sink_of

ALL_SINKS = '[history]\n[dnstap]\nto = "file:tap"\n'
LONG = 3 * ("x" * 63 + ".")


def edit(appliance, old, new):
    appliance.config.write_text(appliance.config.read_text().replace(old, new))
    appliance.report("reload")


def recorded_numbers(appliance):
    tapped = "\n".join(line for line, _ in messages_in(appliance.directory / "tap") if line.startswith("CR"))
    texts = (appliance.directory / "queries").read_text(), tapped, appliance.run("history").stdout
    return list(map(numbers_in, texts))


@contextlib.contextmanager
def steady_load(appliance):
    def ask():
        ask_numbered(appliance, numbers := range(len(asked), len(asked) + 10))
        asked.extend(numbers)

    asked = []
    with repeating(ask, 0.01):
        yield asked


def test_it_exists_only_while_a_sink_is_configured(appliance):
    serve(appliance, "#sinks", workers=1)
    (worker,) = appliance.children("worker")
    appliance.ask("n1.test")
    assert (appliance.children("recorder"), appliance.status()["recording"]) == ([], [])
    assert "[history] in the configuration" in appliance.run("history").stderr
    for number, (old, new) in enumerate([("#sinks", "[history]"), ("[history]", "#sinks"), ("#sinks", "[history]")], 2):
        edit(appliance, old, new)
        appliance.ask(f"n{number}.test")
        eventually(lambda new=new: len(appliance.children("recorder")) == (new == "[history]"))
    assert appliance.children("worker") == [worker]
    appliance.stop()
    assert numbers_in(appliance.run("history").stdout) == [2, 4]


def test_no_change_loses_or_repeats_a_query(appliance):
    serve(appliance, ALL_SINKS, server='query_log = "queries"', workers=1)
    with steady_load(appliance) as asked:
        edit(appliance, "workers = 1", "workers = 3")
        appliance.report("upgrade")
        edit(appliance, "[history]", '[history]\nkeep = "1d"')
        edit(appliance, "workers = 3", "workers = 2")
        appliance.children("builder")[0].kill()
        eventually(lambda: appliance.run("reload").returncode == 0)
    assert [each["lost"] for each in appliance.status()["recording"]] == [0, 0, 0]
    ask_numbered(appliance, last := range(len(asked), len(asked) + 100))
    appliance.stop()
    appliance.start()
    ask_numbered(appliance, [last.stop])
    appliance.stop()
    assert list(map(sorted, recorded_numbers(appliance))) == 3 * [list(range(last.stop + 1))]
    assert sum(each["queries"] for each in appliance.report("history", "--totals")["minutes"]) == last.stop + 1


def test_the_queries_wait_for_a_recorder_that_is_killed(appliance):
    serve(appliance, ALL_SINKS, server='query_log = "queries"', workers=1)
    ask_numbered(appliance, range(100))
    eventually(lambda: [each["recorded"] for each in appliance.status()["recording"]] == [100, 100, 100])
    (recorder,) = appliance.children("recorder")
    recorder.suspend()
    ask_numbered(appliance, range(100, 3000))
    with (appliance.directory / "queries").open("a") as log, (appliance.directory / "tap").open("r+b") as tap:
        log.write('{"time":"20')  # as if it had been writing
        tap.seek(-12, os.SEEK_END)
        tap.write(b"\0\0\0\x7f and too little after that")
    recorder.kill()
    eventually(lambda: [each["recorded"] for each in appliance.status()["recording"]] == [3000, 3000, 3000])
    assert recorded_numbers(appliance) == 3 * [list(range(3000))]
    assert (appliance.directory / "queries").read_text().splitlines()[100] == '{"time":"20'


def test_a_reader_that_stops_costs_only_its_own_records_and_they_are_counted(appliance):
    admin, total = free_port(), 75_000
    os.mkfifo(pipe := appliance.directory / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDWR), "rb") as reader:
        serve(appliance, f'[history]\n[admin]\nlisten = "127.0.0.1:{admin}"', server='query_log = "pipe"', workers=1)
        with tail(appliance, "--name", "other.test") as following:
            (builder,) = appliance.children("builder")
            builder.suspend()
            try:
                ask_numbered(appliance, range(total), LONG)
            finally:
                builder.resume()
            missed = int(following.stderr.readline().split()[1].replace(",", ""))
        eventually(lambda: sink_of(appliance, "history")["recorded"] == total)
        lost, metrics = sink_of(appliance, "query_log")["lost"], Scrape(admin)
        assert 0 < lost == metrics("shardns_unrecorded_total", sink="query_log")
        assert metrics("shardns_unlogged_total") == lost + missed
        assert metrics("shardns_recorded_total", sink="history") == total
        assert f" recorded, {lost:,} lost" in appliance.run("status").stdout
        eventually(lambda: "takes nothing" in str(sink_of(appliance, "query_log")["error"]))
        assert [json.loads(next(reader))["name"] for _ in range(total - lost)][-1].startswith(f"n{total - 1}.")
        eventually(lambda: sink_of(appliance, "query_log")["recorded"] == total - lost)


def test_a_recorder_that_ends_while_a_pipe_is_full_tears_no_line(appliance):
    os.mkfifo(pipe := appliance.directory / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDWR), "rb") as reader:
        serve(appliance, server='query_log = "pipe"', workers=1)
        ask_numbered(appliance, range(1000))
        (recorder,) = appliance.children("recorder")
        eventually(
            lambda: any("pipe_write" in each.read_text() for each in Path(f"/proc/{recorder.pid}/task").glob("*/wchan"))
        )
        recorder.kill()
        names = set()
        while len(names) < 1000:
            names.add(json.loads(next(reader))["name"])


@pytest.mark.parametrize("path", ["/dev/stdout", "/dev/fd/1"])
def test_the_query_log_can_go_to_a_standard_output_that_is_a_socket(appliance, path):
    journal, output = socket.socketpair()
    with journal, output, journal.makefile() as lines:
        journal.settimeout(30)
        appliance.configure(server=f'query_log = "{path}"', workers=1)
        appliance.spawn(stdout=output)
        eventually(lambda: "ready on" in appliance.log)
        appliance.ask("a.test")
        assert json.loads(next(lines))["name"] == "a.test"


@pytest.mark.namespace
def test_a_full_disk_delays_the_records_and_damages_no_file(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=8m", "none", disk)
    with Appliance(disk) as appliance:
        appliance.log_to(tmp_path / "log")
        serve(appliance, ALL_SINKS, server='query_log = "queries"', workers=1)
        ask_numbered(appliance, range(100))
        eventually(lambda: [each["recorded"] for each in appliance.status()["recording"]] == [100, 100, 100])
        with contextlib.suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))
        ask_numbered(appliance, range(100, 3000))
        eventually(lambda: all(each["error"] for each in appliance.status()["recording"]))
        assert "cannot write the history" in appliance.status()["error"]
        assert numbers_in(appliance.run("history").stdout)[:100] == list(range(100))
        (disk / "filler").unlink()
        eventually(lambda: [each["recorded"] for each in appliance.status()["recording"]] == [3000, 3000, 3000])
        eventually(lambda: not appliance.status()["error"])
        assert recorded_numbers(appliance) == 3 * [list(range(3000))]
        assert len(logged(disk / "queries", 3000)) == 3000


def test_the_history_survives_a_kill_of_everything(appliance):
    serve(appliance, "[history]", workers=1)
    with steady_load(appliance):
        written = eventually(lambda: (count := sink_of(appliance, "history")["recorded"]) > 300 and count)
    os.killpg(appliance.process.pid, signal.SIGKILL)
    appliance.process.wait()
    before = numbers_in(appliance.run("history").stdout)
    assert before[:written] == list(range(written))
    appliance.start()
    ask_numbered(appliance, [7])
    eventually(lambda: numbers_in(appliance.run("history").stdout) == [*before, 7])
    files = list(appliance.directory.glob("state/history.sqlite*"))
    assert [path.stat().st_mode & 0o077 for path in files] == [0, 0, 0]
