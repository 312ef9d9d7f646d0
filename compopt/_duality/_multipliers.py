"""Lower bounds on P* from the multipliers u of a penalty Σ h_i(K_i x).

f lies above its tangent at any y. So if ∇f(y) + Kᵀu = 0, then P* >= f(y) - ∇f(y)·y - Σ h_i*(u_i). A solver's
point and multipliers only come near that equation. Either R takes up what is left, or y and u are moved.
"""

import math
from collections.abc import Callable

import numpy as np

from compopt._duality._dual_point import BALANCED, ROUNDING, DualPoint
from compopt._duality._first_order import is_conjugate
from compopt._duality._projection import MOST_CORRECTIONS
from compopt._members import declared, is_bundled, overrides
from compopt.curvature import DiagonalMetric, pass_cost
from compopt.curvature._base import LAST_DIGIT
from compopt.curvature._row_hessians import LossHessians, curve
from compopt.problem import LinearProblem, Snapshot
from compopt.problem._parts import design_of, term_of
from compopt.problem._rounding import derivative_size, margin_terms
from compopt.run import Run
from compopt.splitting import NormalEquations, Splitting, factor_cost
from compopt.splitting._splitting import SplitSnapshot
from compopt.splitting._system import DAMPING, STIFFEST
from compopt.typing import Floats

#: The equation holds once it is off by this share of its terms: rounding X and L would do nearly as much.
EXACT = 4e-15
#: The natural weight of a multiplier whose term is not separable, as a share. f is moved in preference.
RELUCTANCE = 1e-4
#: Conjugate gradients are expected to take so many products, and a factor may cost as much.
PRODUCTS = 1000
#: Where nothing can be scaled afterwards, multipliers are first shrunk at the cost of this share of the aim.
SPARE = 0.25
#: That cost is linear only for a slight shrinkage, so it is no more than this share.
MOST_SHRUNK = 1e-4
#: Beside the diagonal of H, a direction's curvature can be trusted from the first share on. It is null if it
#: moves the margins by under the second share of their terms. Nothing is claimed in between.
FLATTEST, NULL = 1e-12, 1e-14
#: The steps that find the flattest direction, and the relative length of a difference along it.
INVERSE_STEPS, REACH = 3, 1e-2

Solve = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Multipliers:
    """A snapshot's multipliers, brought into the domains of the conjugates as far as those are known.

    With no L it need have none, since the gradient gives them.
    """

    def __init__(self, snapshot: SplitSnapshot, run: Run) -> None:
        self.splitting: Splitting = snapshot.splitting
        self.problem, self.snapshot, self.run = self.splitting.problem, snapshot, run
        l1, l2, lower, upper = self.splitting.form
        self.low = np.where((l2 == 0) & (lower == -np.inf), -l1, -np.inf)
        self.high = np.where((l2 == 0) & (upper == np.inf), l1, np.inf)
        given = (
            -snapshot.gradient[: self.splitting.size]
            if snapshot.multipliers is None
            else snapshot.multipliers
        )
        self.u = np.clip(given, self.low, self.high)
        x = self.splitting.multiply(snapshot.point)
        #: Whether third parties' conjugates are those of their functions, as far as can be told.
        self.is_sound = all(
            is_bundled(term.prox) or is_conjugate(term.prox, z, -u)
            for (term, z), (_, u) in zip(self.splitting.parts(x), self.splitting.parts(self.u), strict=True)
        )
        self.has_conjugate = (
            isinstance(self.problem, LinearProblem)
            and term_of(self.problem).is_bundled
            and term_of(self.problem).has_conjugate
            and not overrides(self.problem, "snapshot")
        )
        #: How far the rounding of K x may have moved the penalty.
        sizes = self.splitting._column_sizes(np.abs(self.u), 1)
        self.rounding = ROUNDING * float(sizes @ np.abs(snapshot.point))
        #: Σ h(K x) + h*(u) - u·K x, which is what the gap would be if the equation held.
        scale, conjugate = self._conjugates(self.u)
        penalty = snapshot.objective - snapshot.value
        self.slackness = penalty + conjugate - scale * float(self.u @ x)

    @property
    def is_iterated(self) -> bool:
        """Whether a projection would be by conjugate gradients."""
        return factor_cost(self.splitting) > PRODUCTS * (pass_cost(self.problem) + self.splitting.step_cost)

    def absorbed(self, wanted: float) -> float:
        """The bound in which R's multiplier is whatever the equation asks. It is -inf if R* is not finite.

        An intercept costs a pass, which is made only if the gap might come down to `wanted`.
        """
        return self._absorbed(self.snapshot, self.u, wanted)

    def _absorbed(self, snapshot: Snapshot, u: Floats, wanted: float) -> float:
        problem, size = self.problem, self.splitting.n_coefficients
        gradient, s, u = snapshot.gradient, DualPoint(), u.copy()
        if problem.has_intercept:
            if not (self.has_conjugate and self.slackness <= wanted):
                return -math.inf
            assert isinstance(problem, LinearProblem)
            if (balanced := s.balanced(problem, snapshot, self.run)) is None:
                return -math.inf
            s, gradient = balanced, balanced.gradient(problem, snapshot, self.run)
        u[:size] = 0
        u[:size] = -(gradient[:size] + self.splitting.multiply_transposed(u)[:size])
        # The sum of s is zero only to rounding, which acts on the intercept.
        unbalanced = 0.0
        if problem.has_intercept:
            assert isinstance(problem, LinearProblem)
            unbalanced = (
                BALANCED[-1] * derivative_size(problem, snapshot) * margin_terms(problem, snapshot.point)
            )
        return self._value(snapshot, u, s) - unbalanced

    @property
    def is_denoising(self) -> bool:
        """Whether counts suggest a diagonal Hessian of full rank, so that y can do all the moving."""
        if not isinstance(self.problem, LinearProblem) or self.problem.has_intercept:
            return False
        design = design_of(self.problem)
        return (
            design.matrix.sparse and design.matrix.nnz <= design.matrix.n and bool(design.mean_squares.all())
        )

    def projected(self, aim: float, *, rigid: bool = False) -> float:
        """The bound after Newton's method on the equation, or -inf if that fails.

        A multiplier moves in proportion to its distance from a kink of its conjugate, as in affine scaling,
        or to its ridge. If `rigid`, none does.
        """
        splitting, there, u, best = self.splitting, self.snapshot, self.u.copy(), -math.inf
        iterate = rigid or self.is_iterated
        system = NormalEquations(splitting, there, self.run, iterate=iterate)
        l1, l2, lower, upper = splitting.form
        shrinkage = min(SPARE * aim / (abs(there.objective - there.value) or math.inf), MOST_SHRUNK)
        for term, part in splitting.parts(u):
            part *= term.prox.dual_scale(part)
        if not self.has_conjugate and declared(self.problem).least_value == -math.inf:
            u[np.isnan(l1)] *= 1 - shrinkage
        solve: Solve | None = None
        for _ in range(MOST_CORRECTIONS):
            if solve is None:
                weights = np.where((l2 > 0) & (np.abs(u) >= l1), l2, (np.abs(u) - l1) ** 2 / aim)
                weights = np.where(lower == upper, STIFFEST * system.units, weights)
                weights = np.where(np.isnan(l1), RELUCTANCE * system.units, weights)
                weights = np.minimum(weights, 0 if rigid else system.stiffest)
                try:
                    solve = system.factor(weights)
                except np.linalg.LinAlgError:
                    break
            residual = there.gradient + splitting.multiply_transposed(u)
            if (np.abs(residual) <= EXACT * (terms := self._terms(there, u, system))).all():
                doubt = np.abs(residual) + LAST_DIGIT * terms
                hidden = 0.0 if rigid else self._hidden(there, doubt, solve, weights, system)
                left = abs(
                    float(residual @ (residual / system.diagonal if iterate else solve(residual, 0 * u)[0]))
                )
                hidden += 2 * (left + math.sqrt(2 * left * aim))
                hidden += float(np.abs(residual) @ np.abs(there.point))
                return max(best, self._value(there, u, DualPoint()) - hidden)
            move, forces = solve(-residual, np.zeros(splitting.size))
            if not (np.isfinite(move).all() and np.isfinite(forces).all()):
                break
            there, u = self.problem.snapshot(there.point + move, self.run), u + forces
            if not math.isfinite(there.value):
                break
            if ((u < self.low) | (u > self.high)).any():
                u, solve = np.clip(u, self.low, self.high), None
            if iterate and (bound := self._absorbed(there, u, aim)) > -math.inf:
                if self.snapshot.objective - bound <= aim or abs(bound - best) <= SPARE * aim:
                    return bound
                best = max(best, bound)
        return best

    def _hidden(
        self, there: Snapshot, doubt: Floats, solve: Solve, weights: Floats, system: NormalEquations
    ) -> float:
        """What a residual of this size may be worth along the flattest direction, or inf if that is unclear.

        Inverse iteration finds the direction. Its curvature is measured anew, since H has lost those digits.
        """
        problem, roots, zeros = self.problem, np.sqrt(system.diagonal), np.zeros(self.splitting.size)
        frame = system._frame  # that of the diagonal
        inverse = DiagonalMetric(centres=None if frame.centres is None else -frame.centres)
        move = np.random.default_rng(0).standard_normal(problem.size) / roots
        for _ in range(1 if self.is_iterated else INVERSE_STEPS):
            move, _ = solve(inverse.centred_slope(system.diagonal * move), zeros)
            move = frame.centred_move(move)
            if not 0 < (length := float(np.linalg.norm(roots * move))) < math.inf:
                return math.inf
            move /= length
        move = frame.plain_move(move)
        if isinstance(problem, LinearProblem):
            rows, design = LossHessians(DAMPING)(problem, there, self.run), design_of(problem)
            own = curve(design, rows, problem.n_outputs, move[:, None], self.run)[1].item()
            if own <= NULL**2:  # dependent columns
                return 0.0
        else:
            reach = (
                REACH * (math.sqrt(abs(there.value)) + float(np.linalg.norm(roots * there.point))) or REACH
            )
            ends = (problem.snapshot(there.point + way * reach * move, self.run) for way in (1, -1))
            own = (
                max(float(np.nan_to_num(abs((end.gradient - there.gradient) @ move))) for end in ends) / reach
            )
        total = own + float(weights @ self.splitting.multiply(move) ** 2)
        return float(doubt @ np.abs(move)) ** 2 / total if total >= FLATTEST else math.inf

    def _terms(self, there: Snapshot, u: Floats, system: NormalEquations) -> Floats:
        """The size of what each entry of ∇f + Kᵀu sums. The gradient also bears the rounding of the point."""
        problem, total = self.problem, self.splitting._column_sizes(np.abs(u), 1)
        if not isinstance(problem, LinearProblem):
            roots = np.sqrt(system.diagonal)
            return total + roots * (math.sqrt(abs(there.value)) + float(np.linalg.norm(roots * there.point)))
        assert there.curvatures is not None
        sizes = design_of(problem).root_mean_squares.repeat(problem.n_outputs)
        margins = float(np.linalg.norm(sizes * there.point)) + term_of(problem).offset_size
        curvature = float(term_of(problem).weighted(there.curvatures).mean())
        return total + sizes * (derivative_size(problem, there) + curvature * margins)

    def _conjugates(self, u: Floats) -> tuple[float, float]:
        """A scale t that brings u into their domains, and Σ h*(t u), rounded up."""
        parts = self.splitting.parts(u)
        scale = min(float(term.prox.dual_scale(part)) for term, part in parts)
        values = [float(term.prox.conjugate(part if scale == 1 else scale * part)) for term, part in parts]
        return scale, sum(values) + ROUNDING * sum(map(abs, values))

    def _value(self, there: Snapshot, u: Floats, s: DualPoint) -> float:
        """The dual objective at a multiple of u and of f's gradient there, which s may have rescaled."""
        problem, (scale, conjugate) = self.problem, self._conjugates(u)
        if not (conjugate < math.inf and self.is_sound):
            return -math.inf
        if self.has_conjugate:
            assert isinstance(problem, LinearProblem)
            value = -float(s.conjugates(problem, there, [scale], self.run)[0])
        else:
            terms = abs(there.value) + float(np.abs(there.gradient) @ np.abs(there.point))
            value = scale * (there.value - float(there.gradient @ there.point) - ROUNDING * terms)
            value += (1 - scale) * declared(problem).least_value if scale < 1 else 0.0
        return value - conjugate if math.isfinite(value) else -math.inf
