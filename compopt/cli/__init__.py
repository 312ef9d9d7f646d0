"""The `compopt` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from compopt.cli._arguments import build_parser
from compopt.cli._output import tell
from compopt.errors import DivergenceError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake is one line on standard error."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
            arguments.run(arguments)
        sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        tell("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has all that it wants. Python flushes once more at exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError as error:
        tell("error", f"out of memory. {error}")
    except (ValueError, TypeError, ImportError, DivergenceError) as error:
        tell("error", str(error))
    return 1
