"""Undoes an epoch that raised the objective, and makes the next one more careful."""

from dataclasses import dataclass

from compopt._members import declared
from compopt.problem import Problem, Snapshot


@dataclass
class SafeguardState:
    #: The factor on the step size.
    step_multiplier: float = 1.0
    #: The share of the loss's largest second derivative that is added to each row's present one, for when
    #: that has proved a poor guide.
    damping: float = 0.0
    #: The epochs that were undone: in all, and since the last that was kept.
    rejections: int = 0
    failures: int = 0


@dataclass(frozen=True)
class Safeguard:
    """The usual factors of a trust region, fitted to the random problems."""

    #: What an undone epoch, a kept one and a kept Newton step do to the step multiplier.
    shrink: float = 0.5
    grow: float = 1.2
    newton_grow: float = 1.7
    least_multiplier: float = 1e-9
    #: Damping starts at the second failure in a row, rises with each further one, and falls after a gain.
    first_damping: float = 1e-4
    damping_rise: float = 10.0
    damping_fall: float = 3.0
    least_damping: float = 1e-9
    most_damping: float = 1e30
    #: The least relative fall of the objective that counts as a gain.
    gain: float = 1e-12
    #: A rise of up to this many times the objective's rounding error is forgiven.
    noise: float = 10.0

    def accept(self, state: SafeguardState, problem: Problem, before: Snapshot, after: Snapshot) -> bool:
        change = after.objective - before.objective
        if change < -self.gain * abs(before.objective):
            state.step_multiplier = min(1.0, self.grow * state.step_multiplier)
            state.damping = state.damping / self.damping_fall if state.damping > self.least_damping else 0.0
        # Close to the optimum, the gradient goes on shrinking after the objective has stopped showing it.
        elif not change <= self.noise * declared(problem).rounding(before):
            return False
        state.failures = 0
        return True

    def back_off(self, state: SafeguardState) -> None:
        state.step_multiplier = max(self.shrink * state.step_multiplier, self.least_multiplier)
        if state.failures or state.damping:
            state.damping = min(max(self.damping_rise * state.damping, self.first_damping), self.most_damping)
        state.failures += 1
        state.rejections += 1

    def recover(self, state: SafeguardState) -> None:
        """Trust a Newton step again quickly: one that was too long once is seldom so again."""
        if not state.failures:
            state.step_multiplier = min(1.0, self.newton_grow * state.step_multiplier)


SAFEGUARD = Safeguard()
