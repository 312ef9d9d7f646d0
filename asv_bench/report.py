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

from asv_bench import data, problems
from asv_bench.composite_jobs import JOBS
from asv_bench.problems import TARGET

Row = dict[str, Any]

_VERSION = 2
#: No single problem may count for more than this in the mean.
_CAP = 10.0
_LIBRARIES = ["compopt", "numpy", "scipy", "scikit-learn", "cyanure", "skglm", "celer", "snapml"]
_LIBRARIES += ["glum", "sortedl1", "liblinear-multicore", "pyproximal", "copt", "cvxpy"]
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
    "composite": "Sums, compositions and operators",
}
SETS = {**problems.SETS, "composite": JOBS}
ROOT = Path(__file__).parents[1]
_HEADER = "| Problem | Fastest peer | Peer, s | compopt, s | Speed-up |\n|---|---|--:|--:|--:|"
#: What `publish` replaces in a page.
_MARKED = re.compile(r"(?<=<!-- race -->\n).*?(?=<!-- end of race -->)", re.DOTALL)


def speed_up(row: Row) -> float | None:
    """0 where compopt missed the target, and None where it reached it but no peer did."""
    if (seconds := row["compopt"]["seconds"]) is None:
        return 0.0
    return row["peers"][0]["seconds"] / seconds if row["peers"] else None


def mean_speed_up(rows: list[Row]) -> float | None:
    ratios = [min(ratio, _CAP) for row in rows if (ratio := speed_up(row)) is not None]
    if not ratios:
        return None
    return statistics.geometric_mean(ratios) if all(ratios) else 0.0


def _times(ratio: float | None) -> str:
    return f"{ratio:.{2 if ratio < 2 else 1}f}×" if ratio else "–"


def _name(row: Row) -> str:
    return row["problem"] + " †" * row["generated"]


def table_row(row: Row) -> str:
    peer = (
        f"{row['peers'][0]['label']} | {row['peers'][0]['seconds']:.3g}"
        if row["peers"]
        else "none finished |"
    )
    ours = row["compopt"].get("failure") or f"{row['compopt']['seconds']:.3g}"
    return f"| {_name(row)} | {peer} | {ours} | {_times(speed_up(row))} |"


def _by_set(rows: list[Row]) -> dict[str, list[Row]]:
    groups = {title: [row for row in rows if row["problem"] in SETS[key]] for key, title in TITLES.items()}
    return {title: chosen for title, chosen in groups.items() if chosen}


def _summary(rows: list[Row]) -> str:
    lines = ["| Problems | Speed-up | Lost |", "|---|--:|--:|"]
    for title, chosen in {**_by_set(rows), "**All**": rows}.items():
        lost = sum((ratio := speed_up(row)) is not None and ratio < 1 for row in chosen)
        lines.append(f"| {title} | {_times(mean_speed_up(chosen))} | {lost} of {len(chosen)} |")
    return "\n".join(lines) + "\n"


def _tables(rows: list[Row]) -> str:
    lines = [f"Measured on {_machine()}.", "", _summary(rows)]
    for title, chosen in _by_set(rows).items():
        lines += [f"### {title}", "", _HEADER, *map(table_row, chosen), ""]
    return "\n".join(lines)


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
    lines = [f"Seconds to a relative error of {TARGET:g}, on {data.origin()}. † marks generated data."]
    if solver := rows[0]["solver"]:
        lines.append(f'compopt ran with solver="{solver}".')
    lines.append(_tables(rows))
    if untried := [f"- {row['problem']}: {'; '.join(row['untried'])}" for row in rows if row["untried"]]:
        lines += ["Peers that were not tried:", "", *untried]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "race.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    record = {"version": _VERSION, "data": data.origin(), "machine": _machine(), "problems": rows}
    (folder / "race.json").write_text(json.dumps(record, indent=1))


def publish(rows: list[Row], root: Path = ROOT) -> None:
    """Put the figures of one run into the manual, and their means into the README."""
    for page, text in ((root / "docs/performance.md", _tables(rows)), (root / "README.md", _summary(rows))):
        before, after = _MARKED.split(page.read_text(encoding="utf-8"))
        page.write_text(f"{before}\n{text}\n{after}", encoding="utf-8")
    plot(rows, root / "docs/figures/race.png")


def plot(rows: list[Row], path: Path) -> None:
    """One bar per problem, from a tie to its speed-up, in two columns of sets."""
    from matplotlib.figure import Figure

    groups = {
        title: sorted(chosen, key=lambda row: -(speed_up(row) or 0))
        for title, chosen in _by_set([row for row in rows if row["peers"]]).items()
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
            mean = _times(mean_speed_up(groups[group]))
            axes.text(
                0.105,
                place,
                f"{group}: {mean}",
                va="center",
                weight="bold",
                size=9,
                backgroundcolor="w",
            )
            for row in groups[group]:
                place, ratio = place + 1, speed_up(row) or 0.0
                ticks[place], end = _name(row), min(max(ratio, 0.1), 1.8 * _CAP)
                axes.barh(place, end - 1, left=1, color="C0" if ratio >= 1 else "C1", height=0.7)
                axes.text(1.06 * max(end, 1), place, _times(ratio), va="center", size=8)
            place += 2
        axes.axvline(1, color="0.3", linewidth=0.8, zorder=0)
        axes.set_yticks(list(ticks), list(ticks.values()), size=8)
        axes.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1×", "0.3×", "1×", "3×", "10×"])
        axes.set_ylim(max(heights) - 1, -1)
    figure.supxlabel(
        f"Speed-up over the fastest peer, with no options. † is generated data. Means cap each at {_CAP:g}×.",
        size=10,
    )
    figure.savefig(path, dpi=90)
