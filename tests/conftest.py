import os
from pathlib import Path

# Two test processes share the machine, and scores are compared at one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import pytest  # noqa: E402
from examples import TOY, linear_series  # noqa: E402

import cgkn  # noqa: E402


def pytest_collection_modifyitems(items):
    """The workflow's tests take longest, so they start first."""
    items.sort(key=lambda item: "test_workflow" not in item.nodeid)


@pytest.fixture(scope="session")
def external():
    """Look up a third-party file, or skip the test."""

    def find(name):
        path = Path(os.environ.get("CGKN_EXTERNAL_DATA", "no-such-folder"), name).resolve()
        if not path.exists():
            pytest.skip(f"Put {name} in CGKN_EXTERNAL_DATA; docs/architecture.md says where it is.")
        return path

    return find


@pytest.fixture(scope="session")
def series():
    return linear_series(1500)


@pytest.fixture(scope="session")
def model(series):
    return cgkn.fit(series[:1200], observed=["a", "b"], **TOY)


@pytest.fixture(scope="session")
def psbse_values():
    return cgkn.simulate("psbse").to_dataframe().to_numpy()
