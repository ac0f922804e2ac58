"""What the forwarding tests do again and again."""

import json

import dns.message

from tests.rig.appliance import outcome

ONE = ["192.0.2.1"]


def configure(appliance, *urls, settings='timeout = "20s"', **options):
    appliance.configure(f"[forward]\nupstreams = {json.dumps(urls)}\n{settings}\n", **options)


def forward(appliance, *urls, **options):
    configure(appliance, *urls, **options)
    return appliance.start()


def rules_for(urls):
    """Return a rule for each domain, with the upstream that `urls` gives it."""
    return "".join(f'[[forward.rule]]\ndomains = ["{domain}"]\nupstreams = ["{url}"]\n' for domain, url in urls.items())


def send_all(sock, names):
    """Send the queries close together, which needs them made beforehand."""
    for wire in [dns.message.make_query(name, "A").to_wire() for name in names]:
        sock.send(wire)


def take_outcomes(sock, count):
    replies = [dns.message.from_wire(wire) for wire in [sock.recv(4096) for _ in range(count)]]
    return {reply.question[0].name.to_text(omit_final_dot=True): outcome(reply) for reply in replies}


def ask_together(appliance, names):
    """Return each name's outcome."""
    with appliance.connect() as sock:
        send_all(sock, names)
        return take_outcomes(sock, len(names))


def all_answered(appliance, names):
    return ask_together(appliance, names) == dict.fromkeys(names, ONE)
