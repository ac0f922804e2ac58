"""The command line's grammar."""

import argparse
import math
import time
from pathlib import Path
from typing import Any, NoReturn

from appliance import VERSION
from appliance.cli import value_types as to
from appliance.config.load import Flags, Origin, find_origin
from appliance.system.logs import printable
from shm.board.counters import RESULT_NAMES


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports wrong usage in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see {self.prog} --help)\n")


class _Commands:
    """The commands of the program, or the actions of one command."""

    def __init__(self, parser: argparse.ArgumentParser, words: str = "") -> None:
        self._words, word = words, "action" if words else "command"
        self._choices = parser.add_subparsers(title=f"{word}s", required=True, metavar=word.upper())

    def add(self, name: str, summary: str, example: str = "", prints: bool = True) -> argparse.ArgumentParser:
        parser = self._parser(name, summary, example, prints)
        parser.set_defaults(command=f"{self._words}{name}")
        return parser

    def group(self, name: str, summary: str, example: str) -> "_Commands":
        return _Commands(self._parser(name, summary, example, True), f"{name} ")

    def _parser(self, name: str, summary: str, example: str, prints: bool) -> argparse.ArgumentParser:
        parser = self._choices.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example: shardns {self._words}{name} {example}",
            allow_abbrev=False,
        )
        _add_shared_options(parser, prints)
        return parser


def _add_shared_options(parser: argparse.ArgumentParser, prints: bool) -> None:
    # These options may stand before or after a command or an action, so a later parser must not reset them.
    anywhere: dict[str, Any] = {"default": argparse.SUPPRESS}
    usual = "default: $SHARDNS_CONFIG, else /etc/shardns/shardns.toml if it exists"
    parser.add_argument("-c", "--config", metavar="FILE", help=usual, **anywhere)
    parser.add_argument("--state-dir", metavar="DIR", help="in place of server.state_dir", **anywhere)
    if prints:
        parser.add_argument("--json", action="store_true", help="print the result as JSON", **anywhere)


def origin_of(arguments: argparse.Namespace) -> Origin:
    """The configuration file and the flags that the arguments name."""
    flags = Flags(
        cwd=str(Path.cwd()),
        listen=arguments.listen,
        hosts=arguments.hosts,
        blocklists=arguments.blocklist,
        workers=arguments.workers,
        state_dir=arguments.state_dir,
        db_file=arguments.db_file,
        db_ipv4=arguments.db_block_ipv4,
        db_ipv6=arguments.db_block_ipv6,
        upstreams=arguments.upstream,
        user=arguments.user,
    )
    return find_origin(arguments.config, flags)


def check_usage(arguments: argparse.Namespace) -> None:
    """Exit for the wrong usage that the grammar cannot rule out."""
    parser = _Parser(prog=f"shardns {arguments.command}")
    if arguments.command == "serve" and arguments.json:
        parser.error("it has no result for --json to print")
    if arguments.command == "host set" and not vars(arguments).keys() & {"weight", "ttl", "probe"}:
        parser.error("name at least one of --weight, --ttl and --hc")
    if arguments.command in ("history", "top") and (arguments.since or 0) >= (arguments.until or math.inf):
        since, until = (
            time.strftime("%F %T", time.localtime((each or 0) / 1000)) for each in (arguments.since, arguments.until)
        )
        parser.error(f"--since, {since}, is not before --until, {until}")
    if arguments.command == "history" and arguments.totals:
        filters = (arguments.name, arguments.client, arguments.group, arguments.type, arguments.count)
        if arguments.result or any(each is not None for each in filters):
            parser.error("--totals counts all queries, so it takes only --since and --until")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="shardns",
        description="A DNS appliance: blocklists, CDN routing, hosts and zones, forwarding, and reverse zones.",
        epilog="example: shardns serve --hosts /etc/hosts --blocklist ads.txt",
    )
    parser.add_argument("--version", action="version", version=f"shardns {VERSION}")
    _add_shared_options(parser, True)
    parser.set_defaults(config=None, state_dir=None, json=False, listen=[], workers=None, user=None, upstream=[])
    parser.set_defaults(hosts=[], blocklist=[], db_file=None, db_block_ipv4=[], db_block_ipv6=[])
    commands = _Commands(parser)
    _add_serving(commands)
    _add_controlling(commands)
    _add_queries(commands)
    _add_hosts(commands.group("host", "change the hosts kept in the store", "add 192.0.2.1 www.example.com"))
    _add_records(commands.group("record", "change the records kept in the store", "add example.com TXT hello"))
    for action in ("block", "allow"):
        _add_rules(commands.group(action, f"change the {action} rules kept in the store", "add ads.example"), action)
    _add_blocking(commands.group("blocking", "pause and resume all blocking", "pause 5m"))
    _add_draining(commands)
    _add_reverse(commands.group("reverse", "change the reverse zones kept in the store", "list"))
    _add_dnssec(commands.group("dnssec", "manage the keys of the zones that are signed online", "ds example.com"))
    _add_store(commands.group("store", "keep any source in the store", "put /lists/ads ads.txt"))
    convert = commands.add("convert", "print another server's configuration as ours", "corefile Corefile")
    convert.add_argument("kind", choices=["corefile", "dnsmasq"])
    convert.add_argument("file", metavar="FILE")
    return parser


def _repeatable(parser: argparse.ArgumentParser, flag: str, metavar: str, summary: str, **options: Any) -> None:
    parser.add_argument(flag, metavar=metavar, help=summary, **{"action": "append", "default": [], **options})


def _add_serving(commands: _Commands) -> None:
    serve = commands.add("serve", "answer queries, in the foreground", "--listen 127.0.0.1:5300 --hosts hosts", False)
    _repeatable(serve, "--listen", "IP:PORT", "in place of server.listen", type=to.listen)
    serve.add_argument("--workers", metavar="N", type=to.workers, help="in place of server.workers")
    serve.add_argument("--user", metavar="NAME", help="in place of server.user")
    check = commands.add("check", "validate the configuration and its sources", "--blocklist ads.txt")
    commands.add("status", "show the workers and sources of the running appliance", "--json")
    reload = commands.add("reload", "read the configuration and its sources again", "-c shardns.toml")
    _repeatable(reload, "--accept", "SOURCE", "serve it although it has new bad lines, or lost nearly all its rules")
    explain = commands.add("explain", "show a question's answer, and why", "www.example.com AAAA")
    explain.add_argument("name", metavar="NAME", type=to.asked_name, help="a name, or an address to look up in reverse")
    explain.add_argument("type", metavar="TYPE", nargs="?", type=to.record_type, help="default: A; PTR for an address")
    explain.add_argument("--client", metavar="IP", default="127.0.0.1", type=to.client, help="default: 127.0.0.1")
    explain.add_argument("--ecs", metavar="CIDR", type=to.subnet, help="the client subnet that a resolver would send")
    explain.add_argument("--id", metavar="ID", type=to.client_id, help="the id that the client gives over TLS or HTTP")
    for each in (serve, check, explain):
        _repeatable(each, "--upstream", "URL", "in place of forward.upstreams", type=to.upstream)
        _repeatable(each, "--hosts", "SOURCE", "one more hosts source")
        _repeatable(each, "--blocklist", "SOURCE", "one more blocklist")
        each.add_argument("--db-file", metavar="FILE", help="a blocklist that is a dnsmasq-sqlite database")
        _repeatable(each, "--db-block-ipv4", "IP", "its sinkhole", type=to.ipv4_list, action="extend")
        _repeatable(each, "--db-block-ipv6", "IP", "its sinkhole", type=to.ipv6_list, action="extend")


def _add_controlling(commands: _Commands) -> None:
    commands.add("upgrade", "replace every process with the code now on disk, losing no query")
    flush = commands.group("cache", "act on the cache", "flush").add("flush", "forget cached answers", "example.com")
    flush.add_argument("name", metavar="NAME", nargs="?", type=to.asked_name, help="only this name and those below it")


def _add_queries(commands: _Commands) -> None:
    tail = commands.add("tail", "follow queries as they are answered", "--name example.com --result blocked")
    history = commands.add("history", "print past queries", "--since 2h --client 192.0.2.7 --result failed")
    top = commands.add("top", "print the names or clients with the most queries in the history", "blocked --since 1d")
    top.add_argument("subject", choices=["names", "blocked", "clients"])
    for each in (history, top):
        each.add_argument(
            "--since", metavar="TIME", type=to.moment, help="such as 2h (ago), 14:30 or 2026-01-05T12:00Z"
        )
        each.add_argument("--until", metavar="TIME", type=to.moment, help="only before this time")
    for each in (tail, history, top):
        each.add_argument("--name", metavar="DOMAIN", type=to.domain, help="only this name and those below it")
        each.add_argument("--client", metavar="CIDR", type=to.subnet, help="only from this address or network")
        each.add_argument("--group", metavar="GROUP", help="only from this group's clients")
        each.add_argument("--type", metavar="TYPE", type=to.record_type, help="only of this type")
        _repeatable(each, "--result", "RESULT", f"only these, of {', '.join(RESULT_NAMES)}", choices=RESULT_NAMES)
    tail.add_argument("-n", "--count", metavar="N", type=to.count, help="stop after so many")
    history.add_argument("-n", "--count", metavar="N", type=to.count, help="only the last so many")
    history.add_argument("--totals", action="store_true", help="print each minute's totals in place of the queries")
    top.add_argument("-n", "--count", metavar="N", type=to.count, default=10, help="default: 10")


def _add_reverse(actions: _Commands) -> None:
    create = actions.add("create", "give a network reverse names", "10.0.0.0/8 'host-{ip}.example.com.'")
    create.add_argument("cidr", metavar="CIDR")
    create.add_argument("pattern", metavar="PATTERN")
    create.add_argument("--ttl", metavar="SECONDS", type=to.ttl, default=0, help="default: 3600")
    for each in (create, actions.add("list", "print the zones", "--org acme")):
        each.add_argument("--org", metavar="ID", default="")
        each.add_argument("--project", metavar="ID", default="")
    for name, summary in (("get", "print a zone"), ("delete", "delete a zone and its overrides")):
        actions.add(name, summary, "10.0.0.0/8").add_argument("zone", metavar="ZONE", help="its id or its CIDR")
    resolve = actions.add("resolve", "print an address's name", "10.1.2.3")
    override = actions.add("override", "give one address a name of its own", "10.0.0.1 gateway.example.com")
    for each in (resolve, override):
        each.add_argument("address", metavar="IP", type=to.address)
    naming = override.add_mutually_exclusive_group(required=True)
    naming.add_argument("name", metavar="NAME", nargs="?")
    naming.add_argument("--remove", action="store_true", help="go back to the pattern")


def _add_hosts(actions: _Commands) -> None:
    add = actions.add(
        "add", "give a name an address, or replace all that address's options", "192.0.2.1 www.example.com"
    )
    change = actions.add("set", "change only the named options of an address", "192.0.2.1 www.example.com --weight 5")
    named: dict[str, Any] = {"default": argparse.SUPPRESS}  # the commands must know which options were named
    checks = "tcp:PORT, http:PORT/path, https:PORT/path, icmp or none"
    for each in (add, change):
        each.add_argument("address", metavar="IP", type=to.address)
        each.add_argument("name", metavar="NAME", type=to.host_name)
        each.add_argument("--weight", metavar="N", type=to.weight, help="a new address has 1", **named)
        each.add_argument("--ttl", metavar="SECONDS", type=to.ttl, help="0, as for a new address: hosts.ttl", **named)
        each.add_argument("--hc", metavar="CHECK", dest="probe", type=to.probe_or_none, help=checks, **named)
    remove = actions.add("remove", "remove a name, or one of its addresses", "www.example.com")
    remove.add_argument("name", metavar="NAME", type=to.host_name)
    remove.add_argument("address", metavar="IP", type=to.address, nargs="?")
    actions.add("list", "print the hosts")


def _add_records(actions: _Commands) -> None:
    add = actions.add("add", "give a name a record of any type", "example.com MX 10 mail.example.com")
    remove = actions.add("remove", "remove a name's records, those of a type, or one", "example.com MX")
    for each in (add, remove):
        each.add_argument("name", metavar="NAME", type=to.record_name)
        each.add_argument("type", metavar="TYPE", type=to.stored_type, nargs=None if each is add else "?")
        each.add_argument("data", metavar="DATA", nargs="+" if each is add else "*", help="as in a master file")
    add.add_argument("--ttl", metavar="SECONDS", type=to.ttl, help="default: that of its RRset, else hosts.ttl")
    listing = actions.add("list", "print the records", "example.com")
    listing.add_argument("zone", metavar="ZONE", type=to.domain, nargs="?", help="only this name and those below it")


def _add_rules(actions: _Commands, action: str) -> None:
    add = actions.add("add", f"{action} a name and all below it", "ads.example")
    add.add_argument("name", metavar="NAME", type=to.listed_name)
    add.add_argument("--exact", action="store_true", help="the name alone")
    add.set_defaults(ip=[])
    if action == "block":
        _repeatable(add, "--ip", "IP", "one more sinkhole address of its own", type=to.address)
    remove = actions.add("remove", "remove a name's rule", "ads.example")
    remove.add_argument("name", metavar="NAME", type=to.listed_name)
    actions.add("list", "print the rules")


def _add_blocking(actions: _Commands) -> None:
    pause = actions.add("pause", "apply no list for a while", "5m --group kids")
    pause.add_argument("duration", metavar="DURATION", type=to.duration, help="such as 30s, 5m or 1h30m")
    pause.add_argument("--group", metavar="GROUP", help="default: all clients")
    resume = actions.add("resume", "end the pauses")
    resume.add_argument("--group", metavar="GROUP", help="only this group's own pause")


def _add_draining(commands: _Commands) -> None:
    drain = commands.add("drain", "take a PoP or an address out of answers, on the whole fleet", "fra")
    undrain = commands.add("undrain", "put a drained PoP or address back", "fra")
    for each in (drain, undrain):
        each.add_argument("subject", metavar="POP|IP", type=to.drainable)
    drain.add_argument("--force", action="store_true", help="even if it is the last that can answer a name")


def _add_dnssec(actions: _Commands) -> None:
    ds = actions.add("ds", "print the DS records that the parent is to have", "example.com")
    keys = actions.add("keys", "print the public keys, and what is to happen next", "example.com")
    roll = actions.add("roll", "replace the keys with a new one", "example.com")
    sign = actions.add("sign", "sign a reverse zone that is kept in the store", "10.0.0.0/8")
    unsign = actions.add("unsign", "end signing", "example.com")
    take = actions.add("import", "store BIND's keys for a zone", "example.com Kexample.com.+013+*.key")
    export = actions.add("export", "write the keys, the private ones too, as BIND's files", "example.com backup")
    for each in (ds, keys, roll, sign, unsign, take, export):
        each.add_argument("zone", metavar="ZONE", type=to.signable, help="its name, or a reverse zone's CIDR")
    roll.add_argument("--confirm", action="store_true", help="say that the parent has the new DS, and not the old")
    step = unsign.add_mutually_exclusive_group()
    step.add_argument("--confirm", action="store_true", help="say that the parent has removed the DS")
    step.add_argument("--cancel", action="store_true", help="go on signing")
    take.add_argument("files", metavar="FILE", nargs="+", help="each key's .key or .private file")
    take.add_argument(
        "--replace", action="store_true", help="take just these keys, at once, whatever keys the zone has"
    )
    export.add_argument("directory", metavar="DIRECTORY")


def _add_store(actions: _Commands) -> None:
    put = actions.add("put", "validate a file and store it", "/lists/ads ads.txt")
    get = actions.add("get", "print a key's value", "/lists/ads")
    listing = actions.add("list", "print the keys and their sizes", "/lists/")
    delete = actions.add("delete", "delete a key", "/lists/ads")
    history = actions.add("history", "print a key's versions", "/lists/ads")
    rollback = actions.add("rollback", "give a key an earlier value again", "/lists/ads 42")
    for each in (put, get, delete, history, rollback):
        each.add_argument("key", metavar="KEY", type=to.key)
    put.add_argument("file", metavar="FILE", help="- for standard input")
    get.add_argument("--revision", metavar="N", type=to.revision, default=0, help="default: the newest")
    listing.add_argument("prefix", metavar="PREFIX", type=to.prefix, nargs="?", help="default: every key")
    rollback.add_argument(
        "revision", metavar="REVISION", type=to.revision, nargs="?", help="default: the version before"
    )
