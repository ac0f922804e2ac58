"""Converts a dnsmasq configuration, by letting each family of options take its own."""

from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.cache import convert_cache
from appliance.convert.dnsmasq.clients import convert_clients
from appliance.convert.dnsmasq.firewall_sets import convert_firewall_sets
from appliance.convert.dnsmasq.forwarding import convert_forwarding
from appliance.convert.dnsmasq.local_names import convert_local_names
from appliance.convert.dnsmasq.options import Options, read_options
from appliance.convert.dnsmasq.other_options import note_other_options
from appliance.convert.dnsmasq.reply_filters import convert_reply_filters
from appliance.convert.listening import log_queries
from appliance.convert.machine import Machine
from appliance.sources.text import Document, SourceError


def convert_dnsmasq(document: Document, machine: Machine) -> Conversion:
    conversion = Conversion()
    read = read_options(document, conversion, machine)
    options = Options(document.label, read)
    convert_clients(options, conversion, machine.interfaces())
    if logging := options.last("log-queries"):
        log_queries(conversion, logging.place)
    convert_local_names(options, conversion, machine)
    convert_reply_filters(options, conversion)
    convert_forwarding(options, conversion, machine)
    convert_cache(options, conversion)
    convert_firewall_sets(options, conversion)
    unknown = note_other_options(options.untaken(), conversion)
    if read and unknown == len(read):
        raise SourceError(f"{document.label}: it has no dnsmasq option that shardns knows, such as server= or address=")
    return conversion
