"""Everything that the commands write. Text from a user's file stays text."""

import argparse
import json
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from compopt._archive import is_stream, replacing
from compopt.errors import import_extra
from compopt.io._dataset import OPTION_NAMES

CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
FLAGS = {f"`{name}`": "--" + name.replace("_", "-") for name in OPTION_NAMES}
FLAGS |= {"`header`": "--header or --no-header", "`day_first`": "--day-first or --no-day-first"}


def tell(kind: str, message: str) -> None:
    """One line on standard error, in which keywords are spelt as the command's options."""
    for keyword, flag in FLAGS.items():
        message = message.replace(keyword, flag)
    message = re.sub(r"\b(loss|solver)=['\"](\w+)['\"]", r"--\1 \2", message)
    print(f"compopt: {kind}: {one_line(' '.join(message.splitlines()))}", file=sys.stderr)


def one_line(text: str) -> str:
    """The text with line breaks and terminal codes spelt out."""
    return CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


def spell(value: object) -> str:
    """A label or a number, exactly; the label 1 is not "1.0"."""
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def csv_cell(value: object) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    if not isinstance(value, str):
        return spell(value)
    text = one_line(value)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def print_table(rows: Sequence[Sequence[str]], left: int) -> None:
    """Aligned columns, of which the first `left` are text and the rest numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [cell.ljust(widths[j]) if j < left else cell.rjust(widths[j]) for j, cell in enumerate(row)]
        print(one_line("  ".join(cells).rstrip()))


def print_json(value: object) -> None:
    def finite(value: object) -> object:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(value), indent=2))


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would replace an input."""
    taken = [getattr(arguments, name) for name in ("data", "model") if name in arguments]
    for flag in ("output", "plot"):
        path = getattr(arguments, flag, None)
        if path is None or (flag == "output" and is_stream(path)):
            continue
        target = Path(os.path.realpath(path))
        if any(target == Path(os.path.realpath(other)) for other in taken):
            raise ValueError(f"--{flag} {path} would overwrite a file that this command uses")
        if (target.exists() and not target.is_file()) or not os.access(target.parent, os.W_OK):
            raise ValueError(f"--{flag} {path} is not a file in a folder that can be written to")
        taken.append(path)
    if getattr(arguments, "plot", None):
        import_extra("matplotlib", "plot")
        if Path(arguments.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot {arguments.plot} must end in .png, .svg or .pdf")


@contextmanager
def picture(path: str, panels: int = 1) -> Iterator[Any]:
    """Axes side by side, which are saved once they are drawn. No display is needed."""
    figure = import_extra("matplotlib.figure", "plot").Figure((6.4 * panels, 4.4), layout="constrained")
    yield figure.subplots(1, panels)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
