"""The dual point of the certificate, with its rows left on the workers."""

from dataclasses import dataclass, replace

from compopt import Run
from compopt.problem._duality import LocalDualPoint, Summary
from compopt.typing import Floats
from compopt_dask._partition import Partition
from compopt_dask._rounds import Answer, Rounds


@dataclass(frozen=True)
class Recipe:
    """An s, as the point whose loss derivatives it comes from, and what was then done to it."""

    point: Floats
    tilts: tuple[tuple[Floats, float], ...] = ()

    def follow(self, partition: Partition, run: Run) -> LocalDualPoint:
        s = partition._dual_point(partition.recall(self.point, run).derivatives)
        for tilt in self.tilts:
            s = s.tilted(*tilt)
        return s


@dataclass(frozen=True)
class RemoteDualPoint:
    rounds: Rounds
    recipe: Recipe
    conjugate_known: bool

    def has_conjugate(self) -> bool:
        return self.conjugate_known

    def conjugates(self, scales: list[float], run: Run) -> Floats:
        return self.rounds.ask(_conjugates, run, self.recipe, scales)["means"]

    def gradient(self, run: Run) -> Floats:
        return self.rounds.ask(_dual_gradient, run, self.recipe)["gradient"]

    def summary(self, run: Run) -> Summary:
        found = self.rounds.ask(_dual_summary, run, self.recipe)
        return Summary(found["moments"], found["mean"], found["size"], -found["max_drop"], found["max_rise"])

    def tilted(self, direction: Floats, divisor: float = 1.0) -> "RemoteDualPoint":
        return replace(self, recipe=Recipe(self.recipe.point, (*self.recipe.tilts, (direction, divisor))))


def _conjugates(partition: Partition, run: Run, recipe: Recipe, scales: list[float]) -> Answer:
    return {"means": recipe.follow(partition, run).conjugates(scales, run)}


def _dual_gradient(partition: Partition, run: Run, recipe: Recipe) -> Answer:
    return {"gradient": recipe.follow(partition, run).gradient(run)}


def _dual_summary(partition: Partition, run: Run, recipe: Recipe) -> Answer:
    moments, mean, size, least, most = recipe.follow(partition, run).summary(run)
    return {"moments": moments, "mean": mean, "size": size, "max_drop": -least, "max_rise": most}
