"""Run where the wheel and plugins/example are installed, and the checkout is out of reach."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import compopt
from compopt.prox import L2

assert "site-packages" in compopt.__file__
rng = np.random.default_rng(0)
X, y = rng.standard_normal((60, 5)), rng.choice([-1.0, 1.0], 60)
best = scipy.optimize.minimize(lambda x: np.logaddexp(0, -y * (X @ x)).mean() + 0.05 * x @ x, np.zeros(5)).fun

for data in (X, scipy.sparse.csr_array(X)):
    problem = compopt.LinearProblem(data, y, "example-logistic", L2(0.1))
    assert problem.loss._compiled
    for solver in ("loopless-svrg", "ms2gd", "fista"):
        result = compopt.solve(problem, solver, tol=1e-9, seed=0)
        assert result.converged and abs(result.objective - best) < 1e-8, (solver, result)
compopt.testing.check_loss(problem.loss, y)
p = np.append(np.geomspace(1e-200, 1, 50), [0, 0.3, 0.9])
entropy = scipy.special.xlogy(p, p) + scipy.special.xlog1py(1 - p, -p)
np.testing.assert_allclose(problem.loss.conjugate(-p, np.ones(53)), entropy, rtol=1e-13)

# Loopless SVRG with a batch of all the rows is gradient descent, whose reference lags by one step.
x = np.zeros(5)
for _ in range(3):
    x = (x + 0.5 * X.T @ (y / (1 + np.exp(y * (X @ x)))) / 60) / 1.05
result = compopt.solve(problem, "loopless-svrg", step_size=0.5, batch_size=60, tol=0, max_epochs=4)
np.testing.assert_allclose(result.x, x, atol=1e-13)

# The compiled SARAH, on columns of very different sizes and means.
compopt.testing.check_solver("sarah")
unscaled = compopt.LinearProblem(
    (X + 3) * np.logspace(-2, 3, 5), y, "example-logistic", L2(0.1), intercept=True
)
result, other = (compopt.solve(unscaled, solver, tol=1e-9, seed=0) for solver in ("sarah", "ms2gd"))
assert result.converged and result.options["scaling"] and abs(result.objective - other.objective) < 1e-8
print("all is well")
