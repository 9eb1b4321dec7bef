"""The results of a scaling test as JSON, a Markdown table and a plot."""

import io
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tncn_dist.data.storage import Folder
from tncn_dist.errors import RunError, UserError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

JSON, TABLE, PLOT = "scaling.json", "scaling.md", "scaling.png"
PARTS = {"computing": "#3b6fd4", "communication": "#e8912d", "reading": "#2f9e77"}
COLUMNS = (
    "Test", "Workers", "Global batch", "Steps", "Events", "Events/s", "Speed-up", "By round",
    "Efficiency", "Computing", "Communication", "Reading", "MB a batch", "Peak GiB",
    "Loss or MRR", "Difference",
)  # fmt: skip
FEW_STEPS = 20
Row = dict[str, Any]


def check_target(out: Folder, overwrite: bool) -> None:
    """Find out before the test that its results could not be stored."""
    if (taken := [name for name in out.names() if name in (JSON, TABLE, PLOT)]) and not overwrite:
        raise UserError(f"{out / taken[0]} exists: add --overwrite, or choose another --out")
    try:
        out.create()
    except OSError as error:
        raise UserError(f"cannot write to {out}: {out.cause(error)}") from None


def write(out: Folder, results: dict[str, Any]) -> None:
    try:
        out.write_json(JSON, results)
        for name, content in ((TABLE, table(results).encode()), (PLOT, plot(results))):
            with out.writing(name) as file:
                file.write(content)
    except OSError as error:
        raise RunError(f"cannot write to {out}: {out.cause(error)}") from None


def series_name(row: Row) -> str:
    if row["test"] == "weak":
        return f"weak, {row['batch_size'] // row['workers']:,} a worker"
    return f"strong, batch {row['batch_size']:,}" if row["test"] == "strong" else "evaluation"


def progress_line(row: Row) -> str:
    workers = f"{row['workers']} worker{'s' * (row['workers'] > 1)}"
    return f"{workers}, {series_name(row)}, {row['step']}: {row['events_per_second']:,.0f} events/s"


def title(results: dict[str, Any]) -> str:
    threads = f"{results['threads']} thread{'s' * (results['threads'] > 1)}"
    return (
        f"{results['config']['model']['name']} on {results['data']['name']}, {results['protocol']} protocol, "
        f"{'GPU' if results['device'] == 'cuda' else 'CPU'} workers with {threads} each"
    )


def verdict(results: dict[str, Any]) -> str:
    if results["agrees"] is None:
        return "With one worker count there is no agreement to check."
    limits = results["tolerances"]
    terms = f"losses within {limits['loss']:.1%} at the same global batch, and MRR within {limits['mrr']}"
    failed = [
        f"{r['workers']} workers ({series_name(r)})" for r in results["rows"] if r.get("agrees") is False
    ]
    if failed:
        return f"The worker counts do not agree, which asks for {terms}: see {'; '.join(failed)}."
    return f"The worker counts agree: {terms}."


def markdown(cells: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table whose first row is its head."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ("-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:]))
    return [
        "| " + " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) + " |"
        for row in (cells[0], rule, *cells[1:])
    ]


def table(results: dict[str, Any]) -> str:
    rows, evaluation = results["rows"], results["rows"][-1]
    lines = markdown([COLUMNS, *(tuple(_cells(row)) for row in rows)])
    history, whole = evaluation["history_events"], results["data"]["train_events"]
    span = f"all {whole:,}" if history == whole else f"the first {history:,} of {whole:,}"
    memory = "on the GPU" if results["device"] == "cuda" else "resident, since the worker started"
    notes = [
        verdict(results),
        f"Rounds: {results['workload']['rounds']}. Each row is the one of median speed, and By round is the "
        "range of the speed-up within a round.",
        f"History: {span} training events. Training is timed at their end, and evaluation after them, with "
        f"{results['negatives']} negatives. Warm-up is left out.",
        "Every test starts from the initial weights, so its loss or MRR only compares worker counts.",
        "Speed-up, efficiency and difference are against the test's fewest workers.",
        "Times are worker 0's, and communication includes waiting for slower workers. MB a batch is the size "
        f"of the collectives' results. Peak memory is the largest worker's, {memory}.",
    ]
    forms = sorted({row["step"] for row in rows})
    unmetered = " A CUDA graph's communication counts as computing." * any("captured" in f for f in forms)
    notes.append(f"The steps were {', or '.join(forms)}.{unmetered}")
    if short := sorted({series_name(row) for row in rows if row["steps"] < FEW_STEPS}):
        notes.append(f"Fewer than {FEW_STEPS} steps were timed, too few to trust, in: {'; '.join(short)}.")
    return "\n".join([f"# Scaling of {title(results)}", "", *lines, "", *(f"- {note}" for note in notes), ""])


def _cells(row: Row) -> Iterator[str]:
    yield series_name(row)
    yield from (
        f"{row[key]:,.0f}" for key in ("workers", "batch_size", "steps", "events", "events_per_second")
    )
    yield f"{row['speedup']:.2f}"
    yield " to ".join(dict.fromkeys(f"{end(row['speedup_by_round']):.2f}" for end in (min, max)))
    yield f"{row['efficiency']:.0%}"
    yield from (f"{row[f'{part}_seconds'] / row['seconds']:.1%}" for part in PARTS)
    yield f"{row['bytes_exchanged'] / row['batches'] / 1e6:.2f}"
    yield f"{row['peak_memory_bytes'] / 2**30:.2f}"
    yield f"{row['loss' if 'loss' in row else 'mrr']:.5f}"
    yield f"{row['difference']:.1e}" if "difference" in row else ""


def plot(results: dict[str, Any]) -> bytes:
    from matplotlib.figure import Figure  # a second to import, which workers need not spend

    figure = Figure(figsize=(13, 7.5), layout="constrained")
    figure.suptitle(title(results), parse_math=False)
    axes = figure.subplot_mosaic([["rate", "efficiency", "time"], ["bytes", "memory", "time"]])
    rows = results["rows"]
    counts = sorted({row["workers"] for row in rows})
    for name, label, values in (
        ("rate", "Events a second", [row["events_per_second"] for row in rows]),
        ("efficiency", "Efficiency, %", [100 * row["efficiency"] for row in rows]),
        ("bytes", "MB exchanged a batch", [row["bytes_exchanged"] / row["batches"] / 1e6 for row in rows]),
        ("memory", "Peak GiB a worker", [row["peak_memory_bytes"] / 2**30 for row in rows]),
    ):
        panel = axes[name]
        for first in range(0, len(rows), len(counts)):
            panel.plot(counts, values[first : first + len(counts)], "o-", label=series_name(rows[first]))
        panel.set_xscale("log", base=2)
        panel.set_xticks(counts, map(str, counts))
        panel.minorticks_off()
        panel.set(title=label, xlabel="workers", ylim=(0, 1.1 * max(values) or 1))
        panel.grid(alpha=0.3)
    figure.legend(*axes["rate"].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False)
    _time_shares(axes["time"], rows)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _time_shares(panel: "Axes", rows: list[Row]) -> None:
    labels, left = [f"{series_name(row)}: {row['workers']}" for row in rows], [0.0] * len(rows)
    for part, colour in PARTS.items():
        shares = [100 * row[f"{part}_seconds"] / row["seconds"] for row in rows]
        panel.barh(labels, shares, left=left, color=colour, label=part)
        left = [before + share for before, share in zip(left, shares, strict=True)]
    panel.set(title="Time, %, by test and workers", xlim=(0, 100))
    panel.invert_yaxis()
    panel.legend(frameon=False, ncols=3, loc="upper right", bbox_to_anchor=(1, -0.04), columnspacing=1)
