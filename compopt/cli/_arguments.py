"""The commands and their options."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

import compopt
from compopt.cli._compare import compare, demo
from compopt.cli._fit import fit
from compopt.cli._output import tell
from compopt.cli._plugins import plugins
from compopt.cli._predict import predict
from compopt.errors import check_number
from compopt.io._dataset import FORMATS, MISSING_RULES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="compopt-cli", description="Fit penalised linear models to tables, LIBSVM and npz files."
    )
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        # Without abbreviations, a new option cannot break anyone's script.
        one = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        one.set_defaults(run=run)
        return one

    one = command(fit)
    one.add_argument("-o", "--output", metavar="MODEL", help="save the model in this file")
    one.add_argument("--solver", default="auto", help="see `compopt-cli plugins` (default: auto)")
    one.add_argument("--cv", type=int, metavar="FOLDS", help="scale the penalty by cross-validation")
    _add_solving(one, max_epochs=1000)
    _add_reading(one)

    one = command(predict)
    one.add_argument("model", metavar="MODEL", help="a file that fit saved")
    one.add_argument("-o", "--output", metavar="CSV", help="write a CSV file with a header instead")
    one.add_argument("--probabilities", action="store_true", help="give CSV, with each class's probability")
    _add_reading(one)

    one = command(compare)
    one.add_argument(
        "--solvers", nargs="+", metavar="NAME", help="the solvers to run (default: all that can)"
    )
    _add_solving(one, max_epochs=100)
    _add_reading(one)

    command(demo)
    command(plugins)
    return parser


def _add_solving(parser: argparse.ArgumentParser, max_epochs: int) -> None:
    parser.add_argument("--plot", metavar="PICTURE", help="save a plot, as .png, .svg or .pdf")
    parser.add_argument("--against", choices=["passes", "seconds"], help="plot the convergence against this")
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON")

    add: Any = parser.add_argument_group("the problem").add_argument
    add(
        "--loss",
        metavar="NAME[:KEY=VALUE,...]",
        help="default: logistic for two labels, multinomial for more text labels, else squared",
    )
    add("--l1", type=_amount, help="strength of the penalty |x|_1")
    add("--l2", type=_amount, help="strength of the penalty |x|^2/2 (default: 1/rows, or 0 with --l1)")
    add("--penalty", metavar="NAME[:KEY=VALUE,...]", help="any other, such as group_lasso:strength=0.1")
    add(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="make the penalty blind to the columns' units (default: only if no penalty is given)",
    )
    add(
        "--max-classes",
        type=int,
        metavar="N",
        help="the limit on the classes (default: from the file's size)",
    )
    add("--no-intercept", dest="intercept", action="store_false", help="fit no intercept")

    add = parser.add_argument_group("the run").add_argument
    add("--tol", type=_amount, default=1e-6, help="the relative gap at which to stop (default: 1e-6)")
    add("--max-epochs", type=int, default=max_epochs, metavar="N", help=f"default: {max_epochs}")
    add("--max-time", type=_amount, metavar="SECONDS", help="for each solve (default: no limit)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--threads", type=int, metavar="N", help="default: all that are allowed")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a table (text, Parquet or Excel), LIBSVM or npz")
    add: Any = parser.add_argument_group("reading DATA").add_argument
    add("--target", metavar="COLUMN", help="a table's target, by name or number from 1 (default: the last)")
    add("--ignore", nargs="+", action="extend", metavar="COLUMN", help="table columns to leave out")
    add("--categorical", nargs="+", action="extend", metavar="COLUMN", help="columns whose numbers are codes")
    add("--offset", metavar="COLUMN", help="a column to add to each margin, or log(COLUMN)")
    add("--weight", metavar="COLUMN", help="a column of weights for the rows")
    add("--missing", choices=MISSING_RULES, help="what to do about a blank feature (default: fill)")
    add("--na", nargs="+", action="extend", metavar="TEXT", help="more spellings of a blank")
    add("--format", choices=FORMATS, help="default: from the name or the contents")
    add("--encoding", help="such as cp1252 (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has a row of names")
    add("--header-rows", type=int, metavar="N", help="the rows of the header (default: detected)")
    add("--skip-lines", type=int, metavar="N", help="lines above a table to pass over")
    add("--skip-footer", type=int, metavar="N", help="last lines to pass over; 0 keeps totals and notes")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark, '.' or ','")
    add("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02/2020 is in February")
    add("--sheet", metavar="NAME", help="a workbook's sheet (default: the first visible one)")
    add("--index-base", type=int, choices=[0, 1], help="the first LIBSVM index (default: 0 if it is used)")
    add("--max-line-length", type=int, metavar="N", help="the limit on the characters in a line")
    add("--max-features", type=int, metavar="N", help="the limit on a feature index")
    add("--max-levels", type=int, metavar="N", help="the limit on the levels of a category")
    add("--max-bytes", type=int, metavar="N", help="the limit on the decompressed size")


def _amount(text: str) -> float:
    try:
        return check_number("it", float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number from 0 up") from None


def _version() -> str:
    info = compopt.build_info()
    version = info.pop("version")
    words = {name: ("no", "yes")[value] if isinstance(value, bool) else value for name, value in info.items()}
    return f"compopt {version} ({', '.join(f'{name}: {value}' for name, value in words.items())})"
