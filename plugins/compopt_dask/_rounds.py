"""A round: one function run on every partition, and its answers averaged. Dask does all the moving."""

import copy
import functools
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from distributed import Client, Future

from compopt import Run
from compopt._kernels.threads import hold_cores
from compopt_dask._partition import Partition

#: Numbers and arrays by name. Each is averaged by the partitions' shares, unless its name starts with "max_"
#: or "total_".
Answer: TypeAlias = dict[str, Any]

#: No task, and not the client, receives more answers than this.
FAN_IN = 8


@dataclass(frozen=True)
class Rounds:
    client: Client
    partitions: list[Future]
    n_samples: int

    def ask(self, function: Callable[..., Answer], run: Run, *arguments: Any, seeded: bool = False) -> Answer:
        """The merged answers of `function(partition, its own run, *arguments)`.

        They are merged in a fixed order, so the bits do not depend on where the partitions are.
        """
        seed = run.new_seed() if seeded else 0
        question = _Question(function, arguments, seed, run.deadline - time.perf_counter())
        try:
            merged = _merge(*self.client.get(*self._graph(question)))
        except CancelledError as error:
            raise RuntimeError(
                "the problem's rows are no longer on the cluster, and Dask cannot compute them again. "
                "That happens after a restart, or when a worker dies with scattered data"
            ) from error
        run.passes += merged.pop("total_rows") / self.n_samples
        run.options["rounds"] = run.options.get("rounds", 0) + 1
        return merged

    def _graph(self, question: "_Question") -> tuple[dict[Any, Any], list[Any]]:
        """A task graph, and its last keys. `dask.delayed` would double the client's work in a round."""
        token = uuid.uuid4().hex
        # Under a key of its own, the question travels once to each worker, and not once to each partition.
        graph: dict[Any, Any] = {f"question-{token}": question}
        name = question.function.__name__.strip("_")  # Dask learns how long tasks take by their names
        tasks: list[Any] = [(_answer, part, i, f"question-{token}") for i, part in enumerate(self.partitions)]
        while True:
            keys = [(f"{name}-{token}", len(graph) + i) for i in range(len(tasks))]
            graph.update(zip(keys, tasks, strict=True))
            if len(keys) <= FAN_IN:
                return graph, keys
            name, tasks = "merge", [(_merge, *keys[i : i + FAN_IN]) for i in range(0, len(keys), FAN_IN)]


@dataclass(frozen=True)
class _Question:
    function: Callable[..., Answer]
    arguments: tuple[Any, ...]
    seed: int
    #: The time that is left. The workers' clocks need not agree with the client's.
    seconds: float


def _answer(partition: Partition, index: int, question: _Question) -> Answer:
    run = Run(np.random.default_rng([question.seed, index]), deadline=time.perf_counter() + question.seconds)
    arguments = copy.deepcopy(question.arguments)  # as they arrive, arrays can start at any byte
    with hold_cores(), np.errstate(all="ignore"):  # the driver deals with overflow
        answer = question.function(partition, run, *arguments)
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
