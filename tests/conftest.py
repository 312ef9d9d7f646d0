import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "compopt",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("compopt")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets; a test that asks for it is skipped without one."""
    if not os.environ.get("COMPOPT_DATA"):
        pytest.skip("COMPOPT_DATA is not set")
    return Path(os.environ["COMPOPT_DATA"])


@pytest.fixture
def by_epochs(monkeypatch):
    """Under "auto", even a small problem goes to the solver that `route` names."""
    for module in ("_first_try", "_route"):
        monkeypatch.setattr(f"compopt.driver.{module}.method_for", lambda *_: None)
