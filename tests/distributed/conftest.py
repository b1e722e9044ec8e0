"""Without a client, these tests run on Dask's local scheduler."""

import pytest

dask = pytest.importorskip("dask")


@pytest.fixture
def local_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def wide(monkeypatch):
    """Small data then takes the route of data with too many features for a Gram matrix."""
    monkeypatch.setattr("cdlearn._distributed.summary.NARROW", 0)
    monkeypatch.setattr("cdlearn._distributed.working_sets.SMALLEST_SET", 4)


@pytest.fixture
def crowded(monkeypatch):
    """Small models then take the route of those whose support outgrows every working set."""
    monkeypatch.setattr("cdlearn._distributed.summary.LARGEST_WORKING_SET", 3)
