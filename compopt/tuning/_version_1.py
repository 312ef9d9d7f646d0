"""Reads the tuning's state from a checkpoint of version 1, where its keys were among the solver's own."""

from typing import Any

from compopt.solver import Reserved

#: The path in `TuningState` of each key.
PATHS = {
    "trust": "safeguard.step_multiplier",
    **{key: f"safeguard.{key}" for key in ("damping", "rejections", "failures")},
    "started": "start.started",
    "moved": "start.stepped",
    **{key: f"scaling.metric.{key}" for key in ("scales", "intercept_scale", "centres")},
    "row_norms": "scaling.row_norms",
    "insisted": "scaling.thorough",
    "bends": "sampling.remembered",
    "law": "sampling.weights",
    **{key: f"step.{key}" for key in ("epochs", "slow", "coherence", "probe_at", "batch_size")},
    **{key: f"preconditioning.{key}" for key in ("credit", "last_objective", "last_gain", "corrected")},
    "preconditioned": "preconditioning.epochs",
    "hessian": "preconditioning.hessian.matrix",
    "sample": "preconditioning.hessian.n_rows",
    "damped": "preconditioning.hessian.damping",
    **{key: f"preconditioning.hessian.{key}" for key in ("watched", "age", "last_point", "last_gradient")},
    **{
        f"previous_{key}": f"momentum.previous.{key}"
        for key in ("point", "value", "objective", "gradient", "derivatives")
    },
}


def upgrade(state: dict[Any, Any]) -> dict[Any, Any]:
    """The state as version 2 would have saved it."""
    if not {"trust", "damping", "rejections", "failures"} <= state.keys():  # the solver was not tuned
        return state
    tuning: dict[str, Any] = {}
    for key in state.keys() & PATHS.keys():
        *parents, name = PATHS[key].split(".")
        branch = tuning
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = state[key]
    return {**{key: value for key, value in state.items() if key not in PATHS}, Reserved.TUNING: tuning}
