"""A connection's layers above TLS, with the real engine, inside the test's own process."""

from appliance.config.values import Listener
from workers.addresses import pack_client
from workers.transport.connections.session import Service, Session
from workers.transport.connections.settings import Settings


def service_of(engine, answer_secondary=None):
    manifest, settings = engine.view.manifest, Settings()
    settings.change(manifest.limits.tcp_idle_timeout, 1, manifest.proxies)
    return Service(engine, settings, answer_secondary)


def session_of(service, listener="http://127.0.0.1", client="127.0.0.1"):
    return Session(service, Listener(listener).role, pack_client(client))
