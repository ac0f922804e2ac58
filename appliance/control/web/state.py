"""What the page shows of the present."""

from collections import defaultdict

from msgspec.structs import replace

from appliance.builder.publish.publication import Served
from appliance.control.web.backend import Backend
from appliance.control.web.lookups import dead_names
from appliance.control.web.pops import pop_rows
from appliance.control.web.troubles import troubles_of
from shm.board.counters import CounterBlock

_SHOWN = 200  # rows of a table


def state_of(appliance: Backend) -> dict[str, object]:
    status, served, config = appliance.status(), appliance.builder.served, appliance.builder.plan.config
    blocks = appliance.board.counter_blocks()
    pops, pop_count = pop_rows(served, status.health, CounterBlock.total(blocks).by_label) if served else ([], 0)
    dead = dead_names(appliance.engine(), status.health) if served else []
    health = sorted(status.health, key=lambda each: each.healthy)
    sources = sorted(status.sources, key=lambda each: not each.error)
    return {
        "status": replace(status, health=health[:_SHOWN], sources=sources[:_SHOWN]),
        "troubles": troubles_of(status, served.manifest if served else None, dead),
        "totals": {"health": len(health), "sources": len(sources), "pops": pop_count, "groups": len(config.group)},
        "list_names": {each.location.label: each.name for each in config.blocklist if each.name},
        "pops": pops,
        "groups": _groups(served, blocks) if served else [],
        "top_blocked": [] if config.history else appliance.top_blocked(),
        "has_history": bool(config.history),
        "blocks": bool(served and served.manifest.lists and (config.blocklist or config.forward.upstreams)),
    }


def _groups(served: Served, blocks: list[CounterBlock]) -> list[dict[str, object]]:
    names, results = served.manifest.group_slots, defaultdict[str, dict[str, int]](dict)
    for (slot, result), count in CounterBlock.group_totals(blocks, len(names)).items():
        results[names[slot]][result] = count
    busiest = sorted(served.plan.config.group, key=lambda group: -sum(results[group.name].values()))
    return [
        {
            "name": str(group.name),
            "networks": len(group.clients),
            "ids": len(group.ids),
            "lists": group.blocklists,
            "queries": sum(results[group.name].values()),
            "blocked": results[group.name].get("blocked", 0),
        }
        for group in busiest[:_SHOWN]
    ]
