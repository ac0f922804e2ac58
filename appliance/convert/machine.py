"""What a converter learns from the machine that it runs on: files, network interfaces and the host's name."""

import socket
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_address, ip_interface
from pathlib import Path

import psutil

from appliance.errors import describe_os_error
from appliance.sources.text import Document

Address = IPv4Address | IPv6Address
Interfaces = dict[str, list[IPv4Interface | IPv6Interface]]

LOOPBACK = "lo"


class Machine:
    """Its methods raise ValueError for a file or folder that cannot be read."""

    def document(self, path: str) -> tuple[Document, int]:
        """Return a regular file, and a number that is the same for every path that leads to it."""
        try:
            status = Path(path).stat()
            if not Path(path).is_file():
                raise ValueError(f"{path}: not a regular file")
            Path(path).open("rb").close()
        except OSError as error:
            raise ValueError(describe_os_error(error)) from None
        return Document(path, path), status.st_dev << 64 | status.st_ino

    def is_folder(self, path: str) -> bool:
        try:
            return Path(path).is_dir()
        except OSError:
            return False

    def files_in(self, folder: str) -> list[str]:
        """Return the paths of a folder's regular files, sorted."""
        try:
            return sorted(str(file) for file in Path(folder).iterdir() if file.is_file())
        except OSError as error:
            raise ValueError(describe_os_error(error)) from None

    def interfaces(self) -> Interfaces:
        """Return each interface's addresses. A link-local IPv6 address has the interface as its scope."""
        return {
            name: [
                ip_interface(f"{each.address}/{int(ip_address(each.netmask)).bit_count()}")
                for each in addresses
                if each.family in (socket.AF_INET, socket.AF_INET6) and each.netmask
            ]
            for name, addresses in psutil.net_if_addrs().items()
        }

    def hostname(self) -> str:
        return socket.gethostname()


def addresses_of(interfaces: Interfaces, name: str) -> list[Address]:
    """Return an interface's addresses, with their scopes. One that the machine lacks has none."""
    return [ip_address(str(each).partition("/")[0]) for each in interfaces.get(name, [])]


def absolute(path: str) -> str:
    """The other servers take a path from their working directory, and shardns from its configuration's folder."""
    return str(Path(path).absolute())
