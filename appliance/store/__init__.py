"""The store: etcd, or an SQLite file where there is no etcd."""
