"""What cross-validation returns, and how the best strength is chosen."""

from dataclasses import dataclass

import numpy as np

from compopt.result import Result
from compopt.typing import Floats

#: Mean scores this close, as a share of the best, differ only by the rounding of their sums.
TIE = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class CVResult:
    """The held-out scores over a grid of strengths, and the fit at the best.

    Attributes
    ----------
    strengths : ndarray
    scores : ndarray
        The held-out score, as folds × strengths. Lower is better.
    scoring : str
        What the scores measure: "loss", "error", "neg_auc", or the name of the caller's function.
    result : Result
        The fit to all the rows at `best_strength`.
    losses : ndarray or None
        The held-out loss, as folds × strengths, which settles ties between scores.
    predictions : ndarray or None
        With `keep_predictions`, each row's margin under the fold that held it out, as strengths × n, or
        strengths × n × k. It includes any offset, and is NaN for a row that no fold held out.
        With "best" there is one strength, the best.
    """

    strengths: Floats
    scores: Floats
    scoring: str
    result: Result
    losses: Floats | None = None
    predictions: Floats | None = None

    @property
    def mean(self) -> Floats:
        """Over the folds, but for any whose score is undefined at every strength."""
        return _defined(self.scores).mean(axis=0)

    @property
    def standard_error(self) -> Floats:
        """That of `mean`, from the spread over the folds. It is 0 with a single fold."""
        scores = _defined(self.scores)
        return scores.std(axis=0) / np.sqrt(max(len(scores) - 1, 1))

    @property
    def best_index(self) -> int:
        """The position of `best_strength` in the grid."""
        return best_index_of(self.strengths, self.scores, self.losses)

    @property
    def best_strength(self) -> float:
        """The strength with the least mean score. Ties go to the least held-out loss, then the greatest."""
        return float(self.strengths[self.best_index])

    @property
    def one_se_strength(self) -> float:
        """The greatest strength whose mean score is within a standard error of the best."""
        limit = (self.mean + self.standard_error)[self.best_index]
        return float(self.strengths[self.mean <= limit].max())

    def __repr__(self) -> str:
        return (
            f"CVResult(best_strength={self.best_strength:.3g}, "
            f"{self.scoring}={self.mean[self.best_index]:.6g}, "
            f"{len(self.scores)} folds × {len(self.strengths)} strengths)"
        )


def _defined(scores: Floats) -> Floats:
    """Without the folds that say nothing, as one that holds out a single class says nothing of an AUC."""
    silent = np.isnan(scores).all(axis=1)
    return scores if silent.all() else scores[~silent]


def best_index_of(grid: Floats, scores: Floats, losses: Floats | None) -> int:
    means = _defined(scores).mean(axis=0)
    if not np.isfinite(means).any():
        raise ValueError("the held-out score is not finite at any strength")
    tied = np.isclose(means, np.nanmin(means), rtol=TIE, atol=0)
    mean_losses = means if losses is None else losses.mean(axis=0)
    return int(np.lexsort((-grid, mean_losses, ~tied))[0])  # NaN sorts last
