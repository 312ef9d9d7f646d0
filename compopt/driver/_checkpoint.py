"""Saves a solve as it goes, so that the same call can resume it and end on the same bits."""

import dataclasses
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from compopt import _archive, registry
from compopt._state import flatten, unflatten
from compopt.driver._fingerprint import agree, prox_marks, snapshot_marks
from compopt.driver._progress import Progress, Scored
from compopt.solver import Solver
from compopt.splitting._splitting import with_finite_objective
from compopt.tuning import _version_1

VERSION = 2
#: A save waits until the solve has run this many times as long as the last save took.
PATIENCE = 30
#: And at least this many seconds, since less is no loss.
LEAST_WAIT = 1.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], progress: Progress, seed: int | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
        self.path, self.progress, self.due, self.saved_epoch = Path(path).absolute(), progress, 0.0, 0
        if _archive.is_stream(path):
            raise ValueError(f"the checkpoint must be a file, and {path} is a pipe or a device")
        if not self.path.parent.is_dir():
            raise ValueError(f"the checkpoint's folder does not exist: {self.path.parent}")
        self.settings = {**_settings(progress.solver), "seed": seed}
        self.sizes = [progress.problem.n_samples, progress.problem.size, *progress.problem.shape]
        self.marks = np.vstack([snapshot_marks(progress.snapshot), prox_marks(progress.problem, far=False)])
        self.far_marks = prox_marks(progress.problem, far=True)

    def resume(self) -> bool:
        """Bring the progress to where the file left it, if there is a file."""
        if not self.path.exists():
            return False
        saved = _archive.load(self.path, "checkpoint", VERSION)
        progress, run = self.progress, self.progress.run
        is_version_1 = "state" not in saved
        alike = saved["sizes"] == self.sizes and agree(saved["marks"], self.marks)
        if not (alike and (is_version_1 or agree(saved["far_marks"], self.far_marks))):
            raise self._foreign("another problem or starting point")
        # Only the saved settings are compared, so that an option added later turns no file away.
        for name, value in saved["settings"].items():
            if self.settings.get(name) != value:
                raise self._foreign(f"a run with {name}={value!r}")
        latest, best = (Scored(**_group(saved, name)) for name in ("latest", "best"))
        with np.errstate(all="ignore"):
            snapshot = with_finite_objective(
                progress.problem, progress.problem.snapshot(latest.point, run), run
            )
        if not agree(
            saved["latest_marks"], snapshot_marks(snapshot), self.marks[: len(saved["latest_marks"])]
        ):
            raise self._foreign("another problem")
        progress.snapshot, progress.latest, progress.best = snapshot, latest, best
        progress.history, progress.began = saved["history"], progress.began - saved["seconds"]
        if is_version_1:
            # Its verdict and its bounds came from weaker checks, and so are worked out again.
            progress.state = _version_1.upgrade(_group(saved, "state"))
        else:
            progress.state = unflatten(saved["state"], saved)
            progress.certificate = dataclasses.replace(progress.certificate, **saved["certificate"])
            progress.status = saved["status"] if saved["tol"] == run.tol else None
        run.rng.bit_generator.state, run.passes = saved["generator"], saved["passes"]
        run.options.update(saved["options"], n_threads=run.n_threads)
        self.saved_epoch = progress.n_epochs
        if is_version_1:
            progress.reassess()
        return True

    def _foreign(self, origin: str) -> ValueError:
        return ValueError(f"{self.path} is a checkpoint of {origin}: remove it, or name another file")

    def save(self, *, final: bool = False) -> None:
        """Write the file if one is due. A failure to write is a warning: the solve is worth more."""
        progress, run, started = self.progress, self.progress.run, time.perf_counter()
        # An epoch that ran out of time was cut short, and an unbroken run would not have passed through it.
        if progress.n_epochs == self.saved_epoch or run.cut_short or not (final or started >= self.due):
            return
        arrays: dict[str, Any] = {}
        fields = {"state": flatten(progress.state, arrays), **arrays}
        for name, scored in (("latest", progress.latest), ("best", progress.best)):
            fields.update({f"{name}.{key}": value for key, value in vars(scored).items()})
        fields.update(
            settings=self.settings,
            sizes=self.sizes,
            marks=self.marks,
            far_marks=self.far_marks,
            latest_marks=snapshot_marks(progress.snapshot),
            history=progress.history,
            certificate=dataclasses.asdict(progress.certificate),
            status=progress.status,
            tol=run.tol,
            seconds=progress.seconds(),
            generator=run.rng.bit_generator.state,
            passes=run.passes,
            options=run.options,
        )
        try:
            _archive.save(self.path, "checkpoint", VERSION, fields)
            self.saved_epoch = progress.n_epochs
        except OSError as error:
            warnings.warn(f"the checkpoint was not saved, and the solve goes on: {error}", stacklevel=3)
        now = time.perf_counter()
        self.due = now + max(PATIENCE * (now - started), LEAST_WAIT)


def writer(path: object) -> str | None:
    """The name of the solver that wrote a checkpoint, if there is a file and the solver has one."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return None
    saved = _archive.load(path, "checkpoint", VERSION)
    kind = saved["settings"]["solver"]
    offered = (pair for record in registry.report() for pair in record.provides.get("solver", {}).items())
    return next((name for name, solver in offered if solver.__name__ == kind), None)


def _group(fields: dict[str, Any], name: str) -> dict[str, Any]:
    return {
        key.removeprefix(f"{name}."): value for key, value in fields.items() if key.startswith(f"{name}.")
    }


def _settings(solver: Solver) -> dict[str, Any]:
    """A solver's name and options, with those of any that it wraps."""
    settings = {"solver": type(solver).__name__}
    for name, value in vars(solver).items():
        if isinstance(value, Solver):
            settings |= {f"{name}.{key}": inner for key, inner in _settings(value).items()}
        elif _is_option(name, value):
            settings[name] = value
    return settings


def _is_option(name: str, value: object) -> bool:
    return not name.startswith("_") and (value is None or isinstance(value, str | int | float | np.number))
