"""Opened observations in the xarray workflow."""

import dask
import numpy as np
import pytest
import xarray as xr

import daskmra


def mean_power(rows):
    return np.mean(abs(np.fft.rfft(rows) * 0.5) ** 2, axis=0)


@pytest.fixture
def dataset():
    coords = {
        "trial": 100 + np.arange(18),
        "dose": ("trial", np.arange(18) / 2),
        "side": ("trial", np.array(list("LRR") * 6, object)),
        "channel": np.array(["a", "b"], object),
        "depth": ("channel", [1.5, 3.0], {"units": "mm"}),
        "time": ("time", np.arange(16) / 2, {"units": "seconds"}),
    }
    values = np.random.default_rng(0).normal(size=(18, 2, 16))
    variable = (("trial", "channel", "time"), values, {"units": "mV"})
    return xr.Dataset({"y": variable}, coords, {"title": "pilot"})


@pytest.fixture
def store(dataset, tmp_path):
    dataset.to_zarr(tmp_path / "a.zarr", encoding={"y": {"chunks": (4, 2, 16)}}, consolidated=False)
    return tmp_path / "a.zarr"


class Counting:
    calls = 0

    def __call__(self, graph, keys, **options):
        self.calls += 1
        return dask.get(graph, keys)


def test_opening_computes_nothing_and_all_channels_share_a_pass(dataset, store):
    simulated, lazy = daskmra.simulate("f1", 9, seed=0), xr.open_zarr(store, consolidated=False)
    with dask.config.set(scheduler=(scheduler := Counting())):
        for source in (store, dataset, dataset.chunk(), simulated.chunk(), lazy):
            assert daskmra.open_observations(source).chunks is not None
        assert scheduler.calls == 0
        daskmra.summarize(store)
        assert scheduler.calls == 1


def test_labels_are_those_that_xarray_would_give(dataset, store):
    xr.testing.assert_equal(daskmra.open_observations(store), dataset["y"])


def test_labels_units_and_attributes_reach_the_estimate(store):
    result = daskmra.estimate(store, method="paper", eta=0.1)
    assert result["depth"].values.tolist() == [1.5, 3.0]
    assert result["depth"].attrs["units"] == "mm"
    assert result.attrs["title"] == "pilot"
    assert result["power"].sel(channel="b", frequency=0.25).size == 1
    (line,) = result["power"].sel(channel="a").plot()
    assert line.axes.get_xlabel() == "frequency [Hz]"
    assert "(mV s)^2" in line.axes.get_ylabel().replace("\n", " ")


def test_selections_are_sources(dataset, store):
    opened, values = daskmra.open_observations(store), dataset["y"].values
    for selection, rows in [
        (opened.sel(channel="b", trial=slice(103, 110)), values[3:11, 1]),
        (opened.where(opened["side"] == "L", drop=True), values[::3]),
        (opened.isel(trial=[9, 2, 5], time=slice(4, 12)), values[[9, 2, 5], :, 4:12]),
        (opened.stack(record=("trial", "channel")), values.reshape(36, 16)),
    ]:
        np.testing.assert_allclose(daskmra.summarize(selection)["mean_power"], mean_power(rows))
    assert daskmra.summarize(opened.sel(channel="b"))["channel"] == "b"


def test_groups_give_one_result_each(dataset, store, tmp_path):
    opened, values = daskmra.open_observations(store), dataset["y"].values
    for source in (opened, dataset):
        summary = daskmra.summarize(
            source.groupby("side"), checkpoint=tmp_path / type(source).__name__
        )
        assert summary["mean_power"].dims == ("side", "channel", "frequency")
        assert summary["n_observations"].values.tolist() == [[6, 6], [12, 12]]
        np.testing.assert_allclose(summary["mean_power"].sel(side="L"), mean_power(values[::3]))
    options = {"method": "paper", "eta": 0.1}
    direct = daskmra.estimate(opened.groupby("side"), **options)
    mapped = opened.groupby("side").map(daskmra.estimate, **options)
    xr.testing.assert_allclose(direct["power"], mapped["power"].transpose("side", ...))

    binned = daskmra.summarize(opened.groupby_bins("dose", [-1, 2, 9]))
    daskmra.save(binned, tmp_path / "binned.nc")
    assert daskmra.load(tmp_path / "binned.nc")["dose_bins"].values.tolist() == [
        "(-1, 2]",
        "(2, 9]",
    ]


def test_labels_named_like_results_are_renamed(dataset):
    summary = daskmra.summarize(dataset.rename(channel="band", depth="eta"))
    assert summary["mean_power"].dims == ("source_band", "frequency")
    assert summary["source_eta"].values.tolist() == [1.5, 3.0]
    with pytest.raises(daskmra.DaskmraError, match="Rename"):
        daskmra.summarize(dataset.rename(side="band").groupby("band"))


def test_a_dataset_must_say_which_array(dataset):
    dataset["z"] = 2 * dataset["y"]
    with pytest.raises(daskmra.DaskmraError, match=r"several arrays.*'y'.*'z'"):
        daskmra.open_observations(dataset)
    summary = daskmra.summarize(dataset, variable="z")
    np.testing.assert_allclose(summary["mean_power"], 4 * mean_power(dataset["y"]))
    with pytest.raises(daskmra.DaskmraError, match="is a daskmra summary"):
        daskmra.estimate(summary)


def test_a_checkpoint_recognises_an_array_in_memory(dataset, tmp_path):
    values = dataset["y"].values
    first = daskmra.summarize(values, checkpoint=tmp_path)
    xr.testing.assert_identical(daskmra.summarize(values.copy(), checkpoint=tmp_path), first)
    with pytest.raises(daskmra.DaskmraError, match="other data"):
        daskmra.summarize(2 * values, checkpoint=tmp_path)
