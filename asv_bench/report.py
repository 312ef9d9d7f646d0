"""The race's tables, JSON and chart."""

import contextlib
import importlib.metadata
import json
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
TITLES = {
    "main": "Tall data",
    "losses": "Other losses",
    "paths": "Paths on text",
    "extra": "Varied problems",
    "fresh": "More varied problems",
    "everyday": "Everyday jobs",
    "sparse": "Large sparse data",
    "models": "Other models",
    "tables": "Paths on ordinary tables",
    "heavy": "Heavy jobs",
    "unseen": "Everyday jobs on other data",
    "small": "Small problems",
}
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
            lines += ["", f"### {TITLES[group]}", "", _HEADER, *map(table_row, chosen)]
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
    """One bar per problem, from a tie to its speed-up, in two columns of sets."""
    from matplotlib.figure import Figure

    groups = {
        group: sorted(chosen, key=lambda row: -(speed_up(row, "default") or 0))
        for group, names in SETS.items()
        if (chosen := [row for row in rows if row["problem"] in names and row["peers"]])
    }
    columns: list[list[str]] = [[], []] if len(groups) > 1 else [[]]
    heights = [0] * len(columns)
    for group, chosen in groups.items():
        shorter = heights.index(min(heights))
        columns[shorter].append(group)
        heights[shorter] += len(chosen) + 2
    figure = Figure(figsize=(5.5 * len(columns), 0.19 * max(heights) + 1.2), layout="constrained")
    for index, column in enumerate(columns):
        axes = figure.add_subplot(1, len(columns), index + 1, xscale="log", xlim=(0.1, 4 * _CAP))
        place, ticks = 0, {}
        for group in column:
            mean = _times(mean_speed_up(groups[group], "default"))
            axes.text(
                0.105,
                place,
                f"{TITLES[group]}: {mean}",
                va="center",
                weight="bold",
                size=9,
                backgroundcolor="w",
            )
            for row in groups[group]:
                place, ratio = place + 1, speed_up(row, "default") or 0.0
                ticks[place], end = row["problem"], min(max(ratio, 0.1), 1.8 * _CAP)
                axes.barh(place, end - 1, left=1, color="C0" if ratio >= 1 else "C1", height=0.7)
                axes.text(1.06 * max(end, 1), place, _times(ratio), va="center", size=8)
            place += 2
        axes.axvline(1, color="0.3", linewidth=0.8, zorder=0)
        axes.set_yticks(list(ticks), list(ticks.values()), size=8)
        axes.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1×", "0.3×", "1×", "3×", "10×"])
        axes.set_ylim(max(heights) - 1, -1)
    figure.supxlabel(f"Speed-up over the fastest peer, with no options, on {data.origin()}", size=10)
    figure.savefig(path, dpi=90)
