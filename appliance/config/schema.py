"""Every configuration key, with its type and default. docs/configuration.md describes them."""

from collections import Counter
from collections.abc import Hashable, Iterable
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from msgspec import Meta, Struct, field

from appliance.config.values import (
    DomainName,
    Duration,
    EtcdEndpoint,
    ListenAddress,
    Location,
    Mailbox,
    Network,
    Secret,
    Size,
)
from appliance.domain_names import name_text
from appliance.sources.lists.reading import Format
from appliance.sources.lists.rules import Match
from appliance.state_dir import default_state_dir
from shm.rrset import MAX_ADDRESSES, MAX_TTL

MAX_WORKERS = 1024
OWN_PREFIX = "/shardns/"

_PRIVATE = ("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "::1", "fc00::/7", "fe80::/10")

_Item = TypeVar("_Item", bound=Hashable)

Ttl = Annotated[int, Meta(ge=0, le=MAX_TTL)]
Count = Annotated[int, Meta(ge=1, le=10_000)]
BlockMode = Literal["sinkhole", "nxdomain", "nodata", "refused"]
IPv4Sinkhole = Annotated[list[IPv4Address], Meta(max_length=MAX_ADDRESSES)]
IPv6Sinkhole = Annotated[list[IPv6Address], Meta(max_length=MAX_ADDRESSES)]


def _repeated(items: Iterable[_Item]) -> _Item | None:
    return next((item for item, count in Counter(items).items() if count > 1), None)


class Section(Struct, forbid_unknown_fields=True, frozen=True):
    pass


class Server(Section, frozen=True):
    listen: Annotated[list[ListenAddress], Meta(min_length=1, max_length=256)] = field(
        default_factory=lambda: [ListenAddress("127.0.0.1:5300")]
    )
    workers: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    state_dir: Path = field(default_factory=default_state_dir)
    trusted: list[Network] = field(default_factory=lambda: [Network(text) for text in _PRIVATE])
    tcp_idle_timeout: Duration = Duration("10s")
    tcp_connections: Annotated[int, Meta(ge=1, le=1_000_000)] = 4096

    def __post_init__(self) -> None:
        if twice := _repeated(self.listen):
            raise ValueError(f"listen has {twice} twice")
        for wildcard in (each for each in self.listen if each.address.is_unspecified):
            for other in self.listen:
                if other != wildcard and (other.address.version, other.port) == (
                    wildcard.address.version,
                    wildcard.port,
                ):
                    raise ValueError(f"listen has {other}, which {wildcard} covers already")


class Etcd(Section, frozen=True):
    endpoints: Annotated[list[EtcdEndpoint], Meta(min_length=1)]
    timeout: Duration = Duration("3s")
    username: str | None = None
    password: Secret | None = None
    password_file: Path | None = None
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    prefix: Annotated[str, Meta(pattern="/$")] = OWN_PREFIX

    def __post_init__(self) -> None:
        if bool(self.username) != (self.password is not None) + (self.password_file is not None):
            raise ValueError("a login needs username, and one of password and password_file")
        if self.key and not self.cert:
            raise ValueError("key needs cert")
        if (self.ca or self.cert) and not all(endpoint.secure for endpoint in self.endpoints):
            raise ValueError("with ca or cert, every endpoint must begin with https://")


class Download(Section, frozen=True):
    refresh: Duration = Duration("24h")
    timeout: Duration = Duration("5m")
    max_size: Size = Size("1GiB")
    ca: Path | None = None


class Health(Section, frozen=True):
    interval: Duration = Duration("10s")
    timeout: Duration = Duration("3s")
    max_concurrent: Count = 10
    failures_before_down: Count = 3
    success_before_up: Count = 1
    unhealthy_policy: Literal["return_all", "return_empty", "fallthrough"] = "return_all"
    cache_ttl: Duration | None = None
    verify_certificates: bool = False
    ca: Path | None = None


class Hosts(Section, frozen=True):
    sources: list[Location] = field(default_factory=list)
    inline: str = ""
    ttl: Ttl = 3600


class Zone(Section, frozen=True):
    name: DomainName
    file: Location | None = None
    fallthrough: bool = False


class Authority(Section, frozen=True):
    nameservers: Annotated[list[DomainName], Meta(min_length=1, max_length=64)] = field(
        default_factory=lambda: [DomainName("localhost")]
    )
    hostmaster: Mailbox = Mailbox("hostmaster@localhost")


class Blocking(Section, frozen=True):
    mode: BlockMode = "sinkhole"
    ipv4: IPv4Sinkhole = field(default_factory=lambda: [IPv4Address(0)])
    ipv6: IPv6Sinkhole = field(default_factory=lambda: [IPv6Address(0)])
    ttl: Ttl = 60


class Blocklist(Section, frozen=True):
    source: Location
    name: str | None = None
    action: Literal["block", "allow"] = "block"
    match: Match = "auto"
    format: Format = "auto"
    refresh: Duration | None = None
    mode: BlockMode | None = None
    ipv4: IPv4Sinkhole | None = None
    ipv6: IPv6Sinkhole | None = None


class Config(Section, frozen=True):
    server: Server = field(default_factory=Server)
    etcd: Etcd | None = None
    hosts: Hosts = field(default_factory=Hosts)
    health: Health = field(default_factory=Health)
    download: Download = field(default_factory=Download)
    zone: list[Zone] = field(default_factory=list)
    authority: Authority = field(default_factory=Authority)
    blocking: Blocking = field(default_factory=Blocking)
    blocklist: Annotated[list[Blocklist], Meta(max_length=256)] = field(default_factory=list)

    def __post_init__(self) -> None:
        if twice := _repeated(zone.name for zone in self.zone):
            raise ValueError(f"zone {name_text(twice)} is there twice")
        for zone in self.zone:
            if zone.file and zone.file.place == "store" and zone.file.target.endswith("/"):
                raise ValueError(f"zone {name_text(zone.name)} needs one key, not the prefix {zone.file.label}")
