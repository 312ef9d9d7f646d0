"""The race's table, JSON and convergence plots."""

import contextlib
import importlib.metadata
import json
import math
import platform
import re
import statistics
from pathlib import Path
from typing import Any

import joblib

from asv_bench import data
from asv_bench.problems import SETS, TARGET

Row = dict[str, Any]

_VERSION = 1
#: No single problem may count for more than this in the mean.
_CAP = 10.0
_LIBRARIES = ["compopt", "numpy", "scipy", "scikit-learn", "cyanure", "skglm", "celer", "snapml"]
_LIBRARIES += ["glum", "sortedl1", "liblinear-multicore"]
_HEADER = """\
| Problem | Fastest peer | Threads | Peer, s | compopt, s | Speed-up | Loosest tolerance, s | Speed-up |
|---|---|--:|--:|--:|--:|--:|--:|"""


def speed_up(row: Row, column: str) -> float | None:
    """0 where compopt missed the target, and None where it reached it but no peer did."""
    seconds = row["compopt"][column]["seconds"]
    if seconds is None:
        return 0.0
    return row["peers"][0]["seconds"] / seconds if row["peers"] else None


def mean_speed_up(rows: list[Row], column: str) -> float | None:
    ratios = [min(ratio, _CAP) for row in rows if (ratio := speed_up(row, column)) is not None]
    if not ratios:
        return None
    return statistics.geometric_mean(ratios) if all(ratios) else 0.0


def _times(ratio: float | None) -> str:
    return f"{ratio:.2f}×" if ratio else "–"


def table_row(row: Row) -> str:
    cells = [row["problem"], "none finished", "", ""]
    if row["peers"]:
        peer = row["peers"][0]
        cells[1:] = peer["label"], str(peer["threads"]), f"{peer['seconds']:.3g}"
    for column in ("default", "loosest"):
        timing = row["compopt"][column]
        cells += [timing.get("failure") or f"{timing['seconds']:.3g}", _times(speed_up(row, column))]
    return f"| {' | '.join(cells)} |"


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    versions = [f"Python {platform.python_version()}"]
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{library} {importlib.metadata.version(library)}")
    return f"{joblib.cpu_count()} cores of {processor}; {', '.join(versions)}"


def write_tables(rows: list[Row], folder: Path) -> None:
    machine, means = _machine(), {}
    lines = [f"Seconds to a relative error of {TARGET:g}, on {data.origin()}.", f"{machine}."]
    if solver := rows[0]["solver"]:
        lines.append(f'compopt ran with solver="{solver}".')
    for group, names in SETS.items():
        if chosen := [row for row in rows if row["problem"] in names]:
            means[group] = {column: mean_speed_up(chosen, column) for column in ("default", "loosest")}
            default, loosest = map(_times, means[group].values())
            lines += ["", f"### {group.capitalize()}", "", _HEADER, *map(table_row, chosen)]
            lines.append(
                f"| **Geometric mean**, each capped at {_CAP:g}× | | | | | **{default}** | | {loosest} |"
            )
    if untried := [f"- {row['problem']}: {'; '.join(row['untried'])}" for row in rows if row["untried"]]:
        lines += ["", "Peers that were not tried:", "", *untried]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "race.md").write_text("\n".join(lines) + "\n")
    record = {
        "version": _VERSION,
        "data": data.origin(),
        "machine": machine,
        "means": means,
        "problems": rows,
    }
    (folder / "race.json").write_text(json.dumps(record, indent=1))


def plot(rows: list[Row], path: Path) -> None:
    """One panel a problem. Each marker is a whole run at one tolerance."""
    from matplotlib.figure import Figure

    n_columns = min(len(rows), 5 if len(rows) % 5 == 0 else 4)
    n_rows = math.ceil(len(rows) / n_columns)
    figure = Figure(figsize=(max(3 * n_columns, 6), 2.6 * n_rows + 0.5), layout="constrained")
    floor = TARGET / 1000

    def draw(axes: Any, curve: list[Any], last: Row, **style: Any) -> None:
        points = sorted([*curve, (last["seconds"], last["error"])], key=lambda point: (-point[1], point[0]))
        axes.plot([p[0] for p in points], [max(p[1], floor) for p in points], "o-", markersize=3, **style)

    for index, row in enumerate(rows):
        axes = figure.add_subplot(n_rows, n_columns, index + 1, title=row["problem"], yscale="log")
        axes.axhline(TARGET, color="0.7", linewidth=0.8)
        ours = row["compopt"]
        if ours["default"]["seconds"] is not None:
            draw(axes, ours["curve"], ours["loosest"], color="C3", label="compopt")
            default = ours["default"]["seconds"], max(ours["default"]["error"], floor)
            axes.plot(*default, "*", color="C3", markersize=9, label="compopt, default")
        for peer, color in zip(row["peers"], ["C0", "C2", "C7"], strict=False):
            draw(axes, peer["curve"], peer, color=color, label=peer["label"])
        axes.set(xlim=(0, None), ylim=(floor / 2, 10))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=7, loc="upper right")
    figure.suptitle(f"Whole runs at ever tighter tolerances, on {data.origin()}")
    figure.supxlabel("seconds")
    figure.supylabel("(P − P*) / |P*|")
    figure.savefig(path, dpi=90)
