import os
from unittest import mock

import pytest
from distributed import Client, LocalCluster

# Starting a worker sets OMP_NUM_THREADS and more in this process too, so the environment is put back.


@pytest.fixture(scope="module")
def cluster():
    """It must not outlive these tests: others trace memory, which counts the scheduler's thread too."""
    with mock.patch.dict(os.environ):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    """Current for one test only, so that no other test finds its work sent to a cluster."""
    with mock.patch.dict(os.environ), Client(cluster) as client:
        yield client
