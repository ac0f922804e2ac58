"""The command line's grammar."""

import argparse
import ipaddress
from collections.abc import Callable
from typing import NoReturn, TypeVar

from appliance import VERSION
from appliance.config.schema import MAX_WORKERS
from appliance.config.values import DomainName, ListenAddress
from appliance.domain_names import parse_address, parse_owner, reverse_name
from appliance.errors import quoted
from appliance.logs import printable

_Value = TypeVar("_Value")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see {self.prog} --help)\n")


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="shardns",
        description="A DNS appliance for hosts, zones and blocklists.",
        epilog="example: shardns serve --hosts /etc/hosts --blocklist ads.txt",
    )
    parser.add_argument("--version", action="version", version=f"shardns {VERSION}")
    parser.set_defaults(listen=[], hosts=[], blocklist=[], workers=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", epilog=f"example: {example}", allow_abbrev=False
        )
        sub.add_argument(
            "-c",
            "--config",
            metavar="FILE",
            help="default: $SHARDNS_CONFIG, else /etc/shardns/shardns.toml if it exists",
        )
        sub.add_argument("--state-dir", metavar="DIR", help="in place of server.state_dir")
        if name != "serve":
            sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    serve = command("serve", "answer queries, in the foreground", "shardns serve --listen 127.0.0.1:5300 --hosts hosts")
    serve.add_argument(
        "--listen",
        metavar="IP:PORT",
        action="append",
        default=[],
        type=_usage(_listen),
        help="in place of server.listen",
    )
    serve.add_argument("--workers", metavar="N", type=_usage(_workers), help="in place of server.workers")
    check = command("check", "validate the configuration and its sources", "shardns check --blocklist ads.txt")
    command("status", "show the workers and sources of the running appliance", "shardns status --json")
    command("reload", "read the configuration and its sources again", "shardns reload -c shardns.toml")
    explain = command("explain", "show a question's answer, and why", "shardns explain www.example.com AAAA")
    explain.add_argument("name", metavar="NAME", type=_usage(_name), help="a name, or an address to look up in reverse")
    explain.add_argument("type", metavar="TYPE", nargs="?", type=_usage(_type), help="default: A; PTR for an address")
    explain.add_argument("--client", metavar="IP", default="127.0.0.1", type=_usage(_client), help="default: 127.0.0.1")
    for sub in (serve, check, explain):
        sub.add_argument("--hosts", metavar="SOURCE", action="append", default=[], help="one more hosts source")
        sub.add_argument("--blocklist", metavar="SOURCE", action="append", default=[], help="one more blocklist")
    return parser.parse_args(argv)


def _usage(convert: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """argparse would replace a ValueError's message with its own."""

    def checked(text: str) -> _Value:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _listen(text: str) -> str:
    return str(ListenAddress(text))


def _workers(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_WORKERS):
        raise ValueError(f"{quoted(text)} is not a number from 1 to {MAX_WORKERS}")
    return int(text)


def _client(text: str) -> str:
    return str(ipaddress.ip_address(text))


def _name(text: str) -> bytes:
    try:
        return reverse_name(parse_address(text))
    except ValueError:
        return parse_owner(text) if text.startswith("*.") else bytes(DomainName(text))


def _type(text: str) -> int:
    from dnslib import QTYPE  # here, so that the supervisor and its workers do not carry it

    number = text.upper().removeprefix("TYPE")
    if number.isdecimal() and int(number) < 65536:
        return int(number)
    if text.upper() not in QTYPE.reverse:
        raise ValueError(f"{quoted(text)} is not a record type")
    return int(QTYPE.reverse[text.upper()])
