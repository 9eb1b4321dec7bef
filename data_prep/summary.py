"""The summary that ends a preparation."""

from data_prep.edgelist.model_times import format_time, is_calendar
from tncn_dist.data.manifest import Manifest


def summarise(manifest: Manifest, out: object) -> str:
    """What was read and what was written, for a person to check against what they expected."""
    figures, negatives = manifest.summary, manifest.summary["negatives"]
    idle_sources, idle_others = figures.get("idle_nodes", (0, 0))
    idle = idle_sources + idle_others
    nodes = f"{manifest.num_nodes - idle:,}"
    if manifest.num_sources is not None:
        destinations = manifest.num_nodes - manifest.num_sources - idle_others
        nodes += f" ({manifest.num_sources - idle_sources:,} sources, {destinations:,} destinations)"
    if idle:
        nodes += f", and {idle:,} more that have attributes and no event"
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
    lines += [f"  {'left out':<15}{what}" for what in figures.get("left_out", ())]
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
    numbers = f"{times[0]} to {times[1]} {manifest.time_unit}"
    if not is_calendar(manifest):
        return numbers
    first, last = (format_time(time, manifest).rpartition(":")[0] for time in times)  # To the minute.
    return f"{first} to {last} UTC" if times[0] < 0 else f"{numbers} ({first} to {last} UTC)"
