"""Saves a solve as it goes, so that the same call can resume it and end on the same bits."""

import dataclasses
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from compopt import _archive
from compopt._certificate import Certificate
from compopt._course import Course, Iterate
from compopt.problem import Problem, Snapshot
from compopt.typing import Floats

VERSION = 1
#: A save waits until the solve has run this many times as long as the last save took.
PATIENCE = 30
#: And at least this many seconds, since less is no loss.
LEAST_WAIT = 1.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], course: Course, seed: int | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
        self.path, self.course, self.due, self.saved_epoch = Path(path).absolute(), course, 0.0, 0
        if not self.path.parent.is_dir():
            raise ValueError(f"the checkpoint's folder does not exist: {self.path.parent}")
        solver = course.solver
        self.settings = {"solver": type(solver).__name__, "seed": seed}
        self.settings |= {name: value for name, value in vars(solver).items() if _is_option(name, value)}
        self.sizes = [course.problem.n_samples, course.problem.size, *course.problem.shape]
        self.marks = np.vstack([_marks(course.snapshot), _prox_marks(course.problem)])

    def resume(self) -> bool:
        """Bring the course to where the file left it, if there is a file."""
        if not self.path.exists():
            return False
        saved = _archive.load(self.path, "checkpoint", VERSION)
        course, run = self.course, self.course.run
        if saved["sizes"] != self.sizes or not _agree(saved["marks"], self.marks):
            raise self._foreign("another problem or starting point")
        # Only the saved settings are compared, so that an option added later turns no file away.
        for name, value in saved["settings"].items():
            if self.settings.get(name) != value:
                raise self._foreign(f"a run with {name}={value!r}")
        latest, best = (Iterate(**_group(saved, name)) for name in ("latest", "best"))
        with np.errstate(all="ignore"):
            snapshot = course.problem.snapshot(latest.point, run)
        if not _agree(saved["latest_marks"], _marks(snapshot), self.marks[: len(saved["latest_marks"])]):
            raise self._foreign("another problem")
        course.snapshot, course.latest, course.best = snapshot, latest, best
        course.state, course.history = _group(saved, "state"), saved["history"]
        course.certificate = Certificate(**saved["certificate"])
        course.began -= saved["seconds"]
        course.status = saved["status"] if saved["tol"] == run.tol else None
        run.rng.bit_generator.state, run.passes = saved["generator"], saved["passes"]
        run.options.update(saved["options"], n_threads=run.n_threads)
        self.saved_epoch = course.n_epochs
        return True

    def _foreign(self, origin: str) -> ValueError:
        return ValueError(f"{self.path} is a checkpoint of {origin}: remove it, or name another file")

    def save(self, *, final: bool = False) -> None:
        """Write the file if one is due. A failure to write is a warning: the solve is worth more."""
        course, run, started = self.course, self.course.run, time.perf_counter()
        # An epoch that ran out of time was cut short, and an unbroken run would not have passed through it.
        if course.n_epochs == self.saved_epoch or run.cut_short or not (final or started >= self.due):
            return
        groups = {"state": course.state, "latest": vars(course.latest), "best": vars(course.best)}
        fields = {f"{name}.{k}": v for name, group in groups.items() for k, v in group.items() if k[0] != "_"}
        fields.update(
            settings=self.settings,
            sizes=self.sizes,
            marks=self.marks,
            latest_marks=_marks(course.snapshot),
            history=course.history,
            certificate=dataclasses.asdict(course.certificate),
            status=course.status,
            tol=run.tol,
            seconds=course.seconds(),
            generator=run.rng.bit_generator.state,
            passes=run.passes,
            options=run.options,
        )
        try:
            _archive.save(self.path, "checkpoint", VERSION, fields)
            self.saved_epoch = course.n_epochs
        except OSError as error:
            warnings.warn(f"the checkpoint was not saved, and the solve goes on: {error}", stacklevel=3)
        now = time.perf_counter()
        self.due = now + max(PATIENCE * (now - started), LEAST_WAIT)


def _group(fields: dict[str, Any], name: str) -> dict[str, Any]:
    return {
        key.removeprefix(f"{name}."): value for key, value in fields.items() if key.startswith(f"{name}.")
    }


def _is_option(name: str, value: object) -> bool:
    return not name.startswith("_") and (value is None or isinstance(value, str | int | float | np.number))


# A problem is known by what it computes, and not by its bytes. That works for functions and for data on
# other machines, and costs no pass.


def _mark(numbers: Floats) -> tuple[float, float]:
    """A sum that depends on each number and its place, and the size to judge it by."""
    flat = np.ravel(numbers)
    return float(flat @ np.cos(np.arange(len(flat)))), float(np.linalg.norm(flat))


def _marks(snapshot: Snapshot) -> Floats:
    rows = np.zeros(1) if snapshot.derivatives is None else snapshot.derivatives
    return np.array(
        [_mark(part) for part in (np.array(snapshot.value), snapshot.point, snapshot.gradient, rows)]
    )


def _prox_marks(problem: Problem) -> Floats:
    pattern = np.sin(1.0 + np.arange(problem.size))
    marks = []
    for size in (-1e6, -1.0, 1e-6, 1.0, 1e6):
        point = problem.prox_step(size * pattern, np.zeros(problem.size), abs(size))
        marks += [_mark(point), _mark(np.array(problem.penalty(point)))]
    return np.array(marks)


def _agree(saved: Floats, found: Floats, at_start: Floats | None = None) -> bool:
    """Whether marks are equal but for rounding, which differs between machines and thread counts."""
    if saved.shape != found.shape:
        return False
    sizes = saved[:, 1] if at_start is None else saved[:, 1] + at_start[:, 1]
    return bool(np.isclose(saved, found, rtol=0, atol=1e-10 * sizes[:, None]).all())
