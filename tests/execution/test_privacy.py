"""Clusters that we start let nobody else in."""

import os
from contextlib import closing
from pathlib import Path

import distributed
import pytest
from execution_kit import wait_until
from execution_services import assert_refuses_strangers, http_status

from taupovm.execution.clusters import Cluster
from taupovm.execution.options import Execution


@pytest.fixture(scope="module")
def client():
    with closing(Cluster(Execution(executor="dask", workers=1))) as cluster:
        wait_until(cluster.client.nthreads)
        yield cluster.client


def test_only_our_own_client_is_served(client):
    assert client.submit(abs, -3).result() == 3
    for address in client.scheduler.address, *client.nthreads():
        assert_refuses_strangers(address)


def test_a_plain_client_is_refused(client):
    with pytest.raises(distributed.comm.CommClosedError):
        distributed.Client(client.scheduler.address.replace("tls:", "tcp:"), timeout=5, set_as_default=False)


def test_no_pages_are_served(client):
    ports = [client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.port)]
    ports += client.run(lambda dask_worker: dask_worker.http_server.port).values()
    for page in "health", "json/identity.json", "info/main/workers.html", "status":
        assert [http_status(port, page) for port in ports] == [404, 404]


def test_code_is_imported_from_no_shared_folder(client):
    folders = [client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.local_directory)]
    folders += client.run(lambda dask_worker: dask_worker.local_directory).values()
    for folder in folders:
        enclosing = Path(folder).parents[1].stat()
        assert (enclosing.st_uid, enclosing.st_mode & 0o777) == (os.getuid(), 0o700)
