"""A round: one function run on every partition, and its answers merged."""

import abc
import copy
import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt._parallel.threads import hold_cores
from compopt.partitioned._partition import Partition
from compopt.problem._linear_base import Answer
from compopt.run import Run


class Partitions(abc.ABC):
    """A list of objects that live elsewhere. Every function that it is given can be pickled."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def take(self, positions: Sequence[int]) -> "Partitions":
        """Pick some of the objects.

        Parameters
        ----------
        positions : sequence of int

        Returns
        -------
        Partitions
        """

    @abc.abstractmethod
    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> "Partitions":
        """Run a function on every object, and keep each result where its object is.

        Parameters
        ----------
        function : callable
            Takes an object, and then its own item of each of the arguments.
        *arguments : sequence
            Each has one item per object.

        Returns
        -------
        Partitions
        """

    @abc.abstractmethod
    def gather(self) -> list[Any]:
        """The objects themselves, brought here."""

    @abc.abstractmethod
    def reduce(self, function: Callable[[Any, int], Any], merge: Callable[..., Any], name: str) -> Any:
        """Run a function on every object, and merge what it returns.

        Parameters
        ----------
        function : callable
            Takes an object and its position.
        merge : callable
            Takes any number of results, or of its own. It must be applied in an order that depends on the
            positions alone, so that the bits do not depend on where the objects are.
        name : str
            The kind of work, for a scheduler that learns how long each takes.
        """


def ask(
    partitions: Partitions,
    n_samples: int,
    function: Callable[..., Answer],
    run: Run,
    arguments: tuple[Any, ...],
    *,
    at: Any = None,
    seeded: bool = False,
) -> Answer:
    """The merged answers of `function(partition, its own run, *arguments)`.

    Given a point `at`, the function also gets the partition's snapshot there, before the run.
    """
    seed = run.new_seed() if seeded else 0
    question = _Question(function, arguments, at, seed, run.deadline - time.perf_counter())
    merged = partitions.reduce(question, _merge, function.__name__.strip("_"))
    run.passes += merged.pop("total_rows") / n_samples
    run.options["rounds"] = run.options.get("rounds", 0) + 1
    return merged


@dataclass(frozen=True)
class _Question:
    function: Callable[..., Answer]
    arguments: tuple[Any, ...]
    at: Any
    seed: int
    #: The time that is left. The workers' clocks need not agree with the client's.
    seconds: float

    def __call__(self, partition: Partition, position: int) -> Answer:
        run = Run(np.random.default_rng([self.seed, position]), deadline=time.perf_counter() + self.seconds)
        at, arguments = copy.deepcopy((self.at, self.arguments))  # as they arrive, arrays start at any byte
        with hold_cores(), np.errstate(all="ignore"):  # the driver deals with overflow
            snapshot = () if at is None else (partition.recall(at, run),)
            answer = self.function(partition, *snapshot, run, *arguments)
            for name, value in answer.items():
                answer[name] = value if name.startswith(("max_", "total_")) else partition.share * value
        return {**answer, "total_rows": run.passes * partition.n_samples}


def _merge(*answers: Answer) -> Answer:
    with np.errstate(all="ignore"):
        return {
            name: functools.reduce(
                np.maximum if name.startswith("max_") else np.add, (answer[name] for answer in answers)
            )
            for name in answers[0]
        }
