"""Checks whether the daemon has fully recovered from a fault. Nothing here prompts it to recover."""

import re
import time

from appliance.errors import OperatorError
from tests.rig.admin import fetch
from tests.soak.groups import ON_LOOPBACK, ON_THE_WIRE
from tests.soak.load import PORTS
from tests.soak.streams import over_tcp
from tests.soak.updates import new_update, send_update

_COUNTING_SECONDS = 2  # the supervisor reports the counters of AF_XDP only now and then

# This error is ignored, since it stays in the status until the next reload.
_REFUSED_RELOAD = re.compile("not reloaded: [^;]*|[^;]*; reload again")


def errors_in(report):
    parts = [
        report,
        *report.sources,
        *report.sets,
        *report.xdp,
        *report.recording,
        *report.signed_zones,
        *filter(None, [report.etcd]),
    ]
    return [error for part in parts if (error := _REFUSED_RELOAD.sub("", part.error or ""))]


def what_is_amiss(daemon, model):
    """Describe the first problem found, or return None if there is none. The writer must be paused."""
    if daemon.process.poll() is not None:
        raise AssertionError(f"the supervisor has exited with status {daemon.process.returncode}")
    try:
        return _in_status(daemon.status_report()) or _in_answers(daemon, model) or _in_the_rest(daemon, model)
    except (OperatorError, OSError) as error:
        return str(error)


def _in_status(report):
    if errors := errors_in(report):
        return f"status shows {errors}"
    if not report.ready or any(worker.generation != report.generation for worker in report.workers):
        return f"not all workers serve generation {report.generation}"
    if sorted(check.healthy for check in report.health) != [False, True, True]:
        return "the dead server is not the one that is down"
    if [sink.lost for sink in report.recording] != [0]:
        return f"the recorder reports {report.recording}"
    return None


def _in_answers(daemon, model):
    questions = [register.question(register.stored) for register in model.registers]
    questions += [job(0) for job in model.jobs]
    replies = over_tcp(daemon.port, questions)
    for number, question in enumerate(questions):
        if number not in replies or question.verdict(replies[number]) != "right":
            return f"{question.job}: {question.wire[10:]} gets {replies.get(number)}"
    before = daemon.wire and daemon.status_report().xdp
    for client in PORTS * [ON_LOOPBACK[0], ON_THE_WIRE[0]][: 1 + bool(daemon.wire)]:
        sock, address = daemon.socket_for(client)
        with sock:  # this also shows that every worker has emptied its queues
            sock.settimeout(1)
            sock.connect(address)
            sock.send(bytes(2) + questions[0].wire)
            if questions[0].verdict(sock.recv(4096)) != "right":
                return "a worker lags"
    return (daemon.wire and _in_xdp(daemon, before)) or _in_status(daemon.status_report())


def _in_xdp(daemon, before):
    """The sockets answer whatever AF_XDP does not, so only the counters show that it has taken all of the queries."""
    deadline = time.monotonic() + _COUNTING_SECONDS
    while True:
        after = daemon.status_report().xdp
        if [each.mode for each in (*before, *after)] != 2 * ["native"]:
            return f"AF_XDP is not in use: {after}"
        if after[0].diverted != before[0].diverted or time.monotonic() > deadline:
            return f"AF_XDP leaves queries to the sockets: {before}, and then {after}"
        if after[0].queries >= before[0].queries + PORTS:
            return None
        time.sleep(0.05)


def _in_the_rest(daemon, model):
    question, address = model.new_firewall_question()
    if not over_tcp(daemon.port, [question]) or address not in daemon.firewall_set():
        return "a new address is not in the firewall's set"
    if fetch(daemon.admin_port, "/metrics")[0] != 200:
        return "there are no metrics"
    update = new_update()
    update.present("h0")
    if (rcode := send_update(daemon, update, over_tcp=False)) != "NOERROR":
        return f"an update that changes nothing gets {rcode}"
    return None
