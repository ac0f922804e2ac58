from shm.manifest import Ranges

class Settings:
    tls: object
    def change(self, idle_timeout: float, most_connections: int, proxies: Ranges) -> None: ...
