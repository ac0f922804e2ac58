"""A worker loads the code for NOTIFY and updates when the first one comes, and may then have no descriptor to spare."""

import resource
import socket

import dns.message
import dns.opcode
import dns.query

from tests.rig.machine import eventually
from tests.rig.scripted_primary import HOST, ScriptedPrimary, soa


def test_the_first_notify_ends_no_worker_and_a_later_one_is_answered(appliance):
    notify = dns.message.make_query("z.test", "SOA", flags=0)
    notify.set_opcode(dns.opcode.NOTIFY)
    with ScriptedPrimary("z.test") as primary, socket.socket(type=socket.SOCK_DGRAM) as sock:
        primary.serve(soa(1))
        appliance.configure(f'[[zone]]\nname = "z.test"\nprimaries = ["{primary.address}"]', workers=1)
        (worker,) = appliance.start().children("worker")
        limits = worker.rlimit(resource.RLIMIT_NOFILE)
        worker.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        sock.bind((HOST, 0))
        sock.sendto(notify.to_wire(), (appliance.host, appliance.port))
        eventually(lambda: "Too many open files" in appliance.log)
        worker.rlimit(resource.RLIMIT_NOFILE, limits)
        assert dns.query.udp(notify, appliance.host, 20, appliance.port, source=HOST).rcode() == 0
        assert appliance.children("worker") == [worker]
