import threading

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import glmfast as gf
from glmfast.sources import checked
from tests.samples import policies

DATA = policies(4000)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_arrays(scheduler):
    x = gf.add_constant(DATA[["x", "z"]].to_numpy())
    x[::100, 1] = np.nan
    options = {"exposure": DATA["years"].to_numpy(), "missing": "drop"}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": DATA["firm"].to_numpy()}}
    twin = gf.GLM(DATA["y"].to_numpy(), x, "poisson", **options).fit(**clusters)
    lazy, y = da.from_array(x, ((900, 0, 3100), 2)), da.from_array(DATA["y"].to_numpy(), 1500)
    with dask.config.set(scheduler=scheduler):
        fit = gf.GLM(y, lazy, "poisson", **options).fit(**clusters)
        predicted = fit.predict(lazy, exposure=options["exposure"]).compute()
    assert_allclose([fit.params, fit.bse], [twin.params, twin.bse], rtol=1e-6)
    assert_allclose(predicted, twin.predict(x, exposure=options["exposure"]), rtol=1e-6)
    assert (fit.null_deviance, fit.notes) == (pytest.approx(twin.null_deviance), twin.notes)
    with pytest.raises(gf.InputError, match=r"in partition [02], .*'x1'.* row 0"):
        gf.GLM(y, lazy, "poisson").fit()


@pytest.mark.filterwarnings("ignore")  # those of a cluster that loses a worker
def test_a_cluster_that_loses_a_worker_in_mid_fit(tmp_path, monkeypatch):
    for number in range(8):
        DATA[500 * number : 500 * (number + 1)].to_parquet(tmp_path / f"part{number}.parquet")
    formula, options = "y ~ center(x) + a", {"family": "poisson", "cov_type": "HC3"}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        frame = dd.read_parquet(tmp_path).persist()
        whole = gf.glm(formula, frame, **options)
        victim, begin = next(iter(client.nthreads())), checked.CheckedSource._begin
        killer = threading.Timer(
            0.01, client.run, [exit_at_once], {"workers": [victim], "on_error": "ignore"}
        )

        def begin_and_kill(source):
            begin(source)
            if source.scans == 3:  # by now the workers hold the encoded partitions
                killer.start()

        monkeypatch.setattr(checked.CheckedSource, "_begin", begin_and_kill)
        disturbed = gf.glm(formula, frame, **options)
        killer.join()
        assert victim not in client.nthreads()
    assert_array_equal([disturbed.params, disturbed.bse], [whole.params, whole.bse])
    twin = gf.glm(formula, DATA, **options)
    assert_allclose([whole.params, whole.bse], [twin.params, twin.bse], rtol=1e-6)


def exit_at_once():
    import os

    os._exit(1)
