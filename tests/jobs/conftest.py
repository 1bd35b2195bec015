from functools import partial

import pytest
from distributed import Client, LocalCluster

from fastexp._jobs.study import member


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def fitted(monkeypatch):
    """The names of the inputs that this process has begun to fit."""
    names = []

    def noting(fit, reader, *rest):
        names.append(reader.request.path.name)
        return fit(reader, *rest)

    for owner, name in (member, "run_job"), (member.SmallInput, "read"):
        monkeypatch.setattr(owner, name, partial(noting, getattr(owner, name)))
    return names
