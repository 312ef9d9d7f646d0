"""Partitions as Dask's futures. Dask does all the moving."""

import contextlib
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future

from compopt.partitioned import Partitions

#: No task, and not the client, receives more answers than this.
FAN_IN = 8


@contextlib.contextmanager
def reporting_lost_rows() -> Iterator[None]:
    """Dask cancels whatever needs data that it has lost, when that is submitted or when it is awaited."""
    try:
        yield
    except CancelledError as error:
        raise RuntimeError(
            "the problem's rows are no longer on the cluster, and Dask cannot compute them again. "
            "That happens after a restart, or when a worker dies with scattered data"
        ) from error


@dataclass(frozen=True)
class Futures(Partitions):
    client: Client
    futures: list[Future]

    def __len__(self) -> int:
        return len(self.futures)

    def take(self, positions: Sequence[int]) -> "Futures":
        return Futures(self.client, [self.futures[position] for position in positions])

    @reporting_lost_rows()
    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> "Futures":
        return Futures(self.client, self.client.map(function, self.futures, *arguments, pure=False))

    @reporting_lost_rows()
    def gather(self) -> list[Any]:
        return self.client.gather(self.futures)

    @reporting_lost_rows()
    def reduce(self, function: Callable[[Any, int], Any], merge: Callable[..., Any], name: str) -> Any:
        return merge(*self.client.get(*self._graph(function, merge, name)))

    def _graph(
        self, function: Callable[[Any, int], Any], merge: Callable[..., Any], name: str
    ) -> tuple[dict[Any, Any], list[Any]]:
        """A task graph, and its last keys. `dask.delayed` would double the client's work in a round."""
        token = uuid.uuid4().hex
        # Under a key of its own, the function travels once to each worker, and not once to each partition.
        graph: dict[Any, Any] = {f"question-{token}": _Question(function)}
        tasks: list[Any] = [(_answer, part, i, f"question-{token}") for i, part in enumerate(self.futures)]
        while True:
            keys = [(f"{name}-{token}", len(graph) + i) for i in range(len(tasks))]
            graph.update(zip(keys, tasks, strict=True))
            if len(keys) <= FAN_IN:
                return graph, keys
            name, tasks = "merge", [(merge, *keys[i : i + FAN_IN]) for i in range(0, len(keys), FAN_IN)]


class _Question:
    """Hides a function from Dask, which would look inside it for tasks."""

    def __init__(self, function: Callable[[Any, int], Any]) -> None:
        self.function = function


def _answer(partition: Any, position: int, question: _Question) -> Any:
    return question.function(partition, position)
