"""The summary that ends a preparation."""

import datetime

from tncn_dist.data.manifest import Manifest

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_CALENDAR_SECONDS = range(
    10**8, 10**10
)  #: 1973 to 2286. Other times are taken to count from their own start.


def summarise(manifest: Manifest, out: object) -> str:
    """What was read and what was written, for a person to check against what they expected."""
    figures, negatives = manifest.summary, manifest.summary["negatives"]
    nodes = f"{manifest.num_nodes:,}"
    if manifest.num_sources is not None:
        nodes += (
            f" ({manifest.num_sources:,} sources, {manifest.num_nodes - manifest.num_sources:,} destinations)"
        )
    lengths = " to ".join(f"{length:,}" for length in sorted({negatives["fewest"], negatives["most"]}))
    origin = f"drawn with seed {negatives['seed']}" if negatives["kind"] == "drawn" else negatives["kind"]
    surprise = figures["surprise_index"]
    rows = {
        "columns": _columns(manifest.source.get("columns")),
        "events": f"{manifest.num_events:,}",
        "nodes": nodes,
        "features": f"{manifest.edge_dim} an event, {manifest.node_dim} a node",
        "time range": f"{_time_range(manifest)}; {figures['distinct_times']:,} distinct times",
        "splits": ", ".join(f"{len(manifest.split(name)):,} {name}" for name in ("train", "val", "test")),
        "negatives": f"{lengths} an event, {origin}" if manifest.negatives else "",
        "duplicates": f"{figures['duplicates']:,} (same source, destination and time; kept)",
        "self-loops": f"{figures['self_loops']:,} (kept)",
        "surprise index": ""
        if surprise is None
        else f"{surprise:.3f} (new pairs in the test split, per test event)",
    }
    lines = [f"  {label:<15}{value}" for label, value in rows.items() if value]
    lines += [f"  {'note':<15}{note}" for note in figures["notes"]]
    lines += [f"  {'WARNING':<15}{warning}" for warning in figures.get("warnings", ())]
    return "\n".join([f"Prepared {manifest.name} in {out}", *lines])


def _columns(columns: object) -> str:
    if isinstance(columns, dict):
        return "; ".join(f"{role}: {text}" for role, names in columns.items() if (text := _columns(names)))
    if isinstance(columns, list | tuple):
        names = [str(name) for name in columns]
        return ", ".join(names) if len(names) <= 8 else f"{names[0]} ... {names[-1]} ({len(names)} columns)"
    return "" if columns is None else str(columns)


def _time_range(manifest: Manifest) -> str:
    times = manifest.first_time, manifest.last_time
    text = f"{times[0]} to {times[1]} {manifest.time_unit}"
    if ticks := _TICKS_A_SECOND.get(manifest.time_unit):
        seconds = [time // ticks for time in times]
        if all(second in _CALENDAR_SECONDS for second in seconds):
            first, last = (datetime.datetime.fromtimestamp(second, datetime.UTC) for second in seconds)
            text += f" ({first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC)"
    return text
