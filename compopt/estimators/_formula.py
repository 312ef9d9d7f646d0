"""`formula=`: the features that formulaic makes of a data frame."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from compopt._checks import check_entries
from compopt._frames import DENSE_SHARE
from compopt.errors import import_extra
from compopt.matrix import Matrix, as_matrix
from compopt.problem._coding import match_levels, pick_columns
from compopt.problem._columns import as_factor, as_floats, check_filled, columns_of, factor_in, spelling_of
from compopt.problem._product import is_frame
from compopt.prox._per_feature import Names, Part

#: No variable of the caller's is in scope. What is missing is looked for here, where its row can be named.
OPTIONS = {"context": {}, "output": "sparse", "na_action": "ignore"}


@dataclass(frozen=True)
class Formula:
    """A formula with what it has learnt from the first frame: levels, knots and means."""

    spec: Any
    #: The columns that it reads, each with its pandas type in the first frame, which for text is a category.
    columns: dict[str, Any]

    @classmethod
    def learn(cls, text: object, X: Any, has_constant: bool) -> tuple[Self, Matrix]:
        if not isinstance(text, str):
            raise TypeError(f"formula must be a string, not {type(text).__name__}")
        formulaic = import_extra("formulaic", "formula")
        if columns_of(X) is None:
            raise TypeError(f"a formula needs X to be a data frame, not {type(X).__name__}")
        frame = _as_pandas(X)
        try:
            # Without a constant, the first factor keeps all its levels.
            found = formulaic.model_matrix(text if has_constant else f"{text} - 1", frame, **OPTIONS)
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"the formula {text!r} cannot be applied to X: {error}") from error
        except (TypeError, ValueError):  # from pandas or SciPy, which name no column
            for name, series in frame.items():
                if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text):
                    check_filled(name, series.isna().to_numpy())
                    if factor_in(name, series) is None:
                        as_floats(name, series)
            raise
        if not isinstance(found, formulaic.ModelMatrix):
            raise ValueError(f"formula must be one right-hand side, such as 'a + b', not {text!r}")
        read = {str(one.root) for one in found.model_spec.variables}
        columns: Any = pick_columns(frame, [name for name in frame if name in read])
        for name, series in columns:
            factor_in(name, series)  # formulaic would take numbers with a slip among them for a factor
        kinds = {name: one.astype("category") if one.dtype.kind in "OSU" else one for name, one in columns}
        formula = cls(found.model_spec, {name: one.dtype for name, one in kinds.items()})
        if not formula.names:
            raise ValueError(f"the formula {text!r} has no features")
        formula._frame(frame)
        return formula, formula._without_ones(found)

    @property
    def names(self) -> Names:
        """A term's name stands for all its features, as a factor's does."""
        terms = self.spec.structure
        return tuple(Part.of(str(one.term), name) for one in terms for name in one.columns if one.term != "1")

    def matrix(self, X: Any) -> Matrix:
        frame = self._frame(X)
        try:
            return self._without_ones(self.spec.get_model_matrix(frame, context={}))
        except import_extra("formulaic", "formula").errors.FormulaicError as error:
            raise ValueError(f"the formula cannot be applied to X: {error}") from error

    def _frame(self, X: Any) -> Any:
        """With its columns of the kinds that they first were, since formulaic goes by their types."""
        pick_columns(X, list(self.columns))
        frame = _as_pandas(X)
        changes = {name: _like(kind, name, frame[name]) for name, kind in self.columns.items()}
        return frame.assign(**changes)

    def _without_ones(self, found: Any) -> Matrix:
        """The estimator has its own intercept."""
        X = found.__wrapped__[:, [one.term != "1" for one in self.spec.structure for _ in one.columns]]
        X = X.toarray(order="C") if X.nnz > DENSE_SHARE * np.prod(X.shape) else X.tocsr()
        check_entries(X, self.names)
        return as_matrix(X)


def _like(kind: Any, name: str, series: Any) -> Any:
    check_filled(name, series.isna().to_numpy())
    # A mean or a knot would spread an infinity over all the rows.
    if series.dtype.kind == "f" and (wrong := np.isinf(values := as_floats(name, series))).any():
        raise ValueError(f"X holds {values[wrong][0]} at row {wrong.argmax()}, column {name!r}")
    if kind.name != "category":
        return as_floats(name, series) if kind.kind in "biuf" and series.dtype.kind not in "biuf" else series
    factor = as_factor(name, series)
    codes = match_levels(name, list(map(spelling_of, kind.categories)), factor)[factor.codes]
    return import_extra("pandas", "formula").Categorical.from_codes(codes, dtype=kind)


def _as_pandas(X: Any) -> Any:
    return (
        X.infer_objects() if is_frame(X) else import_extra("narwhals", "formula").from_native(X).to_pandas()
    )
