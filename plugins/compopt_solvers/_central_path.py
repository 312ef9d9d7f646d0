"""Mehrotra's interior-point method, for penalties made of L1 terms, ridges and bounds on x and on L x."""

import numpy as np

from compopt import Problem, Run, Snapshot, declared
from compopt.solver import State
from compopt.splitting import NormalEquations, Splitting
from compopt.typing import Floats

#: The most Newton steps in an epoch, which ends sooner if the slackness is this share of the tolerance.
STEPS, AIM = 25, 0.1
#: A step goes at least the first share of the way to the boundary, and at most the second.
BOUNDARY = 0.99, 1 - 1e-6
#: A step is halved, at most so many times, while f rises over its tangent by this share of the model's fall.
HALVINGS, ARMIJO = 50, 0.75
#: A coefficient is put on a kink or a bound whose weight is this many times the natural one.
HELD = 1e3
#: An equality's weight is no more than this many times, or a redundant one's multiplier would blow up.
EQUALITY = 1e10
#: The slackness has gone as far as it can at this share of its first value.
EXHAUSTED = 1e-40
#: An epoch ends if the slackness grows by this factor, as it does where no point meets the constraints. The
#: certificate can then say so before the point has lost its digits.
RUNAWAY = 1e6


class CentralPath:
    """Each kink or bound is a piece: the maximum of u (z - centre) over an interval, for a row z of K x.

    A finite end of that interval is a side, with a slack, sign (u - end), and a dual. On the path their
    product is the same for all sides, and z - centre = -Σ sign dual.
    """

    def __init__(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> None:
        self.state, self.run, self.splitting = state, run, Splitting(problem)
        l1, self.l2, lower, upper = self.splitting.form
        fixed, zeros, far = lower == upper, np.zeros(len(l1)), np.full(len(l1), np.inf)
        kinds = [
            (l1 > 0, zeros, -l1, l1),
            (fixed, lower, -far, far),
            (np.isfinite(lower) & ~fixed, lower, -far, zeros),
            (np.isfinite(upper) & ~fixed, upper, zeros, far),
        ]
        self.rows = np.concatenate([np.flatnonzero(kind[0]) for kind in kinds])
        self.centres, low, high = np.hstack([np.array(kind[1:])[:, kind[0]] for kind in kinds])
        ends = np.append(low, high)
        sides = np.flatnonzero(np.isfinite(ends))
        self.pieces, self.signs = sides % max(len(low), 1), np.where(sides < len(low), 1.0, -1.0)
        passes = run.passes
        self.here = self.splitting.smooth.snapshot(state.get("point", snapshot.point), run)
        self.system = NormalEquations(self.splitting, self.here, run)
        if "point" in state:  # the run that is resumed has counted them
            run.passes = passes
        else:
            self._begin(np.abs(ends[sides]))

    def _begin(self, widths: Floats) -> None:
        """Near the path, at a slackness that is as large as what there is to gain."""
        point, system = self.here.point, self.system
        z, units = self.splitting.multiply(point), system.units[self.rows[self.pieces]]
        inside = -self.signs * (z[self.rows] - self.centres)[self.pieces]
        outside = np.maximum(-inside, 0)
        gain = (self.here.gradient**2 / system.diagonal).sum() + widths @ outside
        gain += (units * (widths == 0)) @ outside**2
        level = float(gain) / max(len(widths), 1) or abs(self.here.value) or 1.0
        duals = np.maximum(inside, 0) + np.where(widths > 0, level / widths, np.sqrt(level / units))
        slacks = np.where(widths > 0, widths, level / duals)
        u = self._by_piece(self.signs * slacks * (widths == 0))
        self.state.update(point=point, u=u, slacks=slacks, duals=duals, first=float(slacks @ duals))
        self.state["multipliers"] = self._by_row(u) + self.l2 * z

    def _by_piece(self, sides: Floats) -> Floats:
        return np.bincount(self.pieces, sides, len(self.rows)).astype(np.float64, copy=False)

    def _by_row(self, pieces: Floats) -> Floats:
        return np.bincount(self.rows, pieces, self.splitting.size).astype(np.float64, copy=False)

    def _weights(self) -> Floats:
        give = self._by_piece(self.state["duals"] / self.state["slacks"])
        most = self.system.stiffest[self.rows]
        return 1 / (
            give + 1 / np.where(give > 0, most, np.minimum(most, EQUALITY * self.system.units[self.rows]))
        )

    def epoch(self) -> Snapshot:
        state, run = self.state, self.run
        most = RUNAWAY * (state["slacks"] @ state["duals"])
        for _ in range(STEPS if run.tol else 1):
            moved = self.step()
            run.options["newton_steps"] = run.options.get("newton_steps", 0) + moved
            scale = abs(self.here.value) + abs(state["multipliers"] @ self.splitting.multiply(state["point"]))
            slackness = state["slacks"] @ state["duals"]
            if not moved or slackness <= AIM * run.tol * scale or slackness > most or run.expired():
                break
        return self.answer()

    def step(self) -> bool:
        """False if none could be taken."""
        state, splitting, signs = self.state, self.splitting, self.signs
        slacks, duals = state["slacks"], state["duals"]
        if (slackness := float(slacks @ duals)) < EXHAUSTED * state["first"]:
            return False
        weights = self._weights()
        totals = self._by_row(weights) + self.l2
        try:
            solve = self.system.factor(totals)
        except np.linalg.LinAlgError:
            return False
        z, inverses = splitting.multiply(state["point"]), 1 / np.where(totals > 0, totals, np.inf)
        right = -self.here.gradient - splitting.multiply_transposed(state["multipliers"])

        def direction(products: Floats) -> tuple[Floats, Floats, Floats, Floats, float]:
            """Toward these products of slack and dual, with the longest step that keeps both positive."""
            targets = self.centres - z[self.rows] - self._by_piece(signs * products / slacks)
            means = self._by_row(weights * targets) * inverses
            move, forces = solve(right, means)
            change = weights * ((forces * inverses)[self.rows] + (means[self.rows] - targets))
            growth = signs * change[self.pieces] / slacks
            dual_growth = products / (slacks * duals) - 1 - growth
            fall = -min(growth.min(initial=0), dual_growth.min(initial=0))
            return move, change, growth, dual_growth, 1 / max(fall, 1e-3)

        move, change, growth, dual_growth, reach = direction(np.zeros(len(slacks)))
        if len(slacks):
            products, reach = slacks * duals, min(reach, 1.0)
            left = float(products @ ((1 + reach * growth) * (1 + reach * dual_growth))) / slackness
            centre = left**3 * slackness / len(slacks)
            move, change, growth, dual_growth, reach = direction(
                centre - reach * products * growth * dual_growth
            )
            reach *= float(np.clip(1 - left, *BOUNDARY))
        if not (np.isfinite(move).all() and np.isfinite(change).all()):
            return False
        if not (length := self._search(move, min(reach, 1.0), totals)):
            return False
        state.update(point=self.here.point, u=state["u"] + length * change)
        state.update(slacks=slacks * (1 + length * growth), duals=duals * (1 + length * dual_growth))
        state["multipliers"] = self._by_row(state["u"]) + self.l2 * splitting.multiply(state["point"])
        if not self.system.is_constant:
            self.system = NormalEquations(splitting, self.here, self.run)
        return True

    def _search(self, move: Floats, length: float, weights: Floats) -> float:
        """Go along a move as far as f is like its model. Returns the length, or 0."""
        here, problem = self.here, self.splitting.smooth
        model = self.system.curvature(move) + float(weights @ self.splitting.multiply(move) ** 2)
        for _ in range(HALVINGS):
            there = problem.snapshot(here.point + length * move, self.run)
            rise = there.value - here.value - length * float(here.gradient @ move)
            allowed = ARMIJO * length * model + 10 * declared(problem).rounding(here)
            if (self.system.is_constant or rise <= allowed) and np.isfinite(there.gradient).all():
                self.here = there
                return length
            length /= 2
        return 0.0

    def answer(self) -> Snapshot:
        """The point, with exact zeros and with the coefficients within their bounds."""
        point, size, form = self.state["point"].copy(), self.splitting.n_coefficients, self.splitting.form
        held = (self.rows < size) & (self._weights() > HELD * self.system.units[self.rows])
        point[self.rows[held]] = self.centres[held]
        point[:size] = np.clip(point[:size], form.lower[:size], form.upper[:size])
        snapshot = self.splitting.smooth.snapshot(point, self.run)
        return self.splitting.answer(snapshot, self.state["multipliers"], self.run)
