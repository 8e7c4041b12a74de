"""What the figure of an alignment shows, read back from its artists."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskmra
from daskmra import DaskmraError
from tests.plotting.artists import artist, assert_draws
from tests.waveform.truth import STORED, N, X, copies, pulse

COUNT = 60
RANDOM = np.random.default_rng(0)
SCALES, SHIFTS = RANDOM.uniform(0.8, 1.2, COUNT), RANDOM.uniform(-30, 30, COUNT)
ROWS = copies(SCALES, SHIFTS)


@pytest.fixture(scope="module")
def alignment():
    noise = 0.02 * np.random.default_rng(1).normal(size=ROWS.shape)
    found = daskmra.align(ROWS + noise, STORED).compute()
    # Rows far quieter than the waveform's could be judged odd.
    return found.assign(outlier_probability=0 * found["outlier_probability"])


def image(axes):
    return axes.images[0].get_array().filled(np.nan)


def test_the_rows_are_drawn_before_and_after_in_order_of_shift(alignment):
    figure = daskmra.plot(alignment)
    before, after, _, means, spread, *_ = figure.axes
    order = np.argsort(alignment["shift"].values)
    is_known = np.isfinite(image(before))
    assert is_known.mean() > 0.9
    # The rows wrap, so each one's whole pulse is rebuilt.
    assert abs(ROWS[order][~is_known]).max() < 0.01
    np.testing.assert_allclose(image(before)[is_known], ROWS[order][is_known], atol=0.2)
    aligned = alignment["aligned"] - alignment["aligned"].median("time")
    np.testing.assert_allclose(image(after), aligned[order])
    np.testing.assert_allclose(artist(means, "after").get_ydata(), image(after).mean(axis=0))
    np.testing.assert_allclose(artist(means, "before").get_ydata(), ROWS.mean(axis=0), atol=0.1)
    assert_draws(*spread.lines, alignment["shift"][order], alignment["scale"][order])
    assert (after.get_xlabel(), spread.get_xlabel()) == ("time [s]", "shift [s]")
    assert before.get_ylabel() == "rows, sorted by shift"
    assert after.figure.get_suptitle() == "60 observations"


def test_classes_empty_rows_and_artefacts_are_kept_apart(alignment):
    mixed = alignment.copy(deep=True)
    mixed["signal_class"][:10], mixed["empty_probability"][10:15] = 1, 0.9
    mixed["outlier_probability"][15:18], mixed["aligned"][15:18] = 1, 1e3 * pulse(X)
    mixed["signal_class"][18], mixed["aligned"][18], mixed["shift"][18] = -1, np.nan, np.nan
    mixed["shift"][19] = 1e3
    before, after, _, _, spread, *_ = daskmra.plot(mixed).axes
    names = [tick.get_text() for tick in before.get_yticklabels()]
    assert names == ["class 0", "class 1", "empty", "artefact"]
    assert [line.get_ydata()[0] for line in after.lines] == [40.5, 50.5, 55.5]
    assert after.images[0].get_clim()[1] < 4 < 1000 < image(after)[-3:].max(axis=1).min()
    assert set(artist(spread, "artefact (3)").get_xdata()) == set(mixed["shift"].values[15:18])
    assert spread.get_xlim()[1] < 10
    assert "1 beyond the axis" in spread.get_xlabel()
    assert after.figure.get_suptitle() == "60 observations (1 skipped)"


def test_noisy_rows_are_averaged_and_the_figure_says_so(alignment):
    noisy = alignment.isel({alignment.attrs["row_dim"]: np.arange(400) % COUNT})
    noisy["aligned"] += 3 * np.random.default_rng(2).normal(size=(400, N))
    before, after, *_ = daskmra.plot(noisy).axes
    width = int(before.get_ylabel().split()[-2]) + 1
    assert image(after)[:, :16].std() == pytest.approx(3 / width**0.5, rel=0.15)
    assert width > 5


def test_of_joint_channels_the_clearest_is_drawn_at_each_label(alignment):
    noise = np.random.default_rng(3).normal(size=(COUNT, N))
    loud = 10 * (alignment["aligned"] + noise)
    channels = xr.concat([loud, alignment["aligned"]], "lead").assign_coords(lead=["a", "$^$"])
    joint = alignment.assign(aligned=channels).assign_attrs(joint="lead")
    both = joint.expand_dims(site=["left", "$_$"]).copy(deep=True)
    both["signal_class"][1] = -1
    figure = daskmra.plot(both)
    assert [row.get_suptitle() for row in figure.subfigs] == ["site = left", "site = $_$"]
    assert r"lead = \$^\$, the strongest" in figure.axes[0].figure.get_suptitle()
    assert np.nanmax(image(figure.axes[1])) < 4
    assert not figure.subfigs[1].axes
    figure.draw_without_rendering()


def test_a_few_chunks_spread_over_many_rows_are_computed_once(alignment):
    rows, computed = alignment.attrs["row_dim"], []

    def block(block_id=None):
        computed.append(block_id[0])
        return np.broadcast_to(pulse(X), (10**5, N))

    chunks = (10**5,) * 1000
    lazy = {
        name: (rows, da.full(10**8, values.values[0], chunks=(chunks,)))
        for name, values in alignment.drop_vars("aligned").items()
    }
    lazy["aligned"] = (
        (rows, "time"),
        da.map_blocks(block, chunks=(chunks, N), meta=np.empty((0, 0))),
    )
    with dask.config.set(scheduler="synchronous"):
        _, after, *_ = daskmra.plot(xr.Dataset(lazy, attrs=alignment.attrs)).axes
    assert sorted(computed) == [125, 375, 625, 875]
    assert image(after).shape == (500, N)
    assert after.figure.get_suptitle() == "A sample of 500 of 100,000,000 observations"


def test_rows_without_a_signal_and_a_single_row_are_drawn(alignment):
    empty = alignment.assign(empty_probability=1 + 0 * alignment["shift"])
    assert "none holds a signal" in daskmra.plot(empty).axes[0].figure.get_suptitle()
    assert image(daskmra.plot(alignment.isel({alignment.attrs["row_dim"]: 0})).axes[1]).size == N


def test_what_cannot_be_drawn(alignment):
    with pytest.raises(DaskmraError, match="lacks aligned"):
        daskmra.plot(alignment.drop_vars("aligned"))
    with pytest.raises(DaskmraError, match="every sample"):
        daskmra.plot(alignment.isel(time=slice(9)))
    with pytest.raises(DaskmraError, match=r"25 alignments are too many.*isel\(site="):
        daskmra.plot(alignment.expand_dims(site=25))
