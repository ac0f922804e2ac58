"""Chooses the store's back end."""

from appliance.config.schema import Config
from appliance.store.embedded import EmbeddedStore
from appliance.store.interface import Store
from appliance.system.state_dir import store_path


def open_store(config: Config) -> Store:
    if config.etcd:
        from appliance.store.etcd import EtcdStore  # imported late, for a faster start without etcd

        return EtcdStore(config.etcd)
    return EmbeddedStore(store_path(config.server.state_dir))
