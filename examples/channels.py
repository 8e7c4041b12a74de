# %% [markdown]
# # Several channels, in xarray
#
# Three electrodes record a burst whose timing and duration vary from trial to trial. Each has its
# own frequency, and the amplifier adds an offset. Run the cells in Jupyter or an editor, or the
# whole file with `python examples/channels.py`.

# %%
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import daskmra

rng = np.random.default_rng(0)
n_trials = 4000
time = xr.DataArray(np.arange(256) / 256, dims="time", attrs={"units": "s"})
pitch = xr.DataArray([16.0, 24.0, 32.0], coords={"channel": ["Fz", "Cz", "Pz"]})
onset = xr.DataArray(rng.uniform(0.35, 0.65, n_trials), dims="trial")
stretch = xr.DataArray(1 + rng.uniform(-0.25, 0.25, n_trials), dims="trial")
offset = xr.DataArray(rng.normal(0, 20, n_trials), dims="trial")

u = (time - onset) / stretch
voltage = 10 * np.exp(-((u / 0.08) ** 2)) * np.cos(2 * np.pi * pitch * u) + offset
voltage += rng.normal(0, 4, voltage.shape)
voltage = voltage.assign_coords(time=time, task=("trial", rng.choice(["rest", "count"], n_trials)))
voltage.attrs = {"units": "µV", "experiment": "bursts"}

# %% [markdown]
# One pass gives an estimate for each channel. The names of the dimensions say which holds the
# samples, and the coordinate gives the frequencies in Hz.

# %%
result = voltage.mra.estimate(detrend="constant")
print(result[["eta", "noise_std"]].to_dataframe())
print(f"true eta {float(stretch.std()):.3f}")

# %% [markdown]
# The result is an ordinary Dataset.

# %%
peaks = result["power"].sel(frequency=slice(5, 60)).idxmax("frequency")
print(peaks.to_series())

figure, axes = plt.subplots()
result["power"].sel(frequency=slice(0, 60)).plot.line(x="frequency", ax=axes)
figure.savefig("channels.png")

# %% [markdown]
# Selections and groups are sources too. The summary is the costly part, so keep it and try
# settings on it.

# %%
summary = daskmra.summarize(voltage.sel(channel="Cz").groupby("task"), detrend="constant")
by_task = summary.mra.unbias()
print(by_task[["n_observations", "eta"]].to_dataframe())

# %%
result.mra.save("channels.nc", overwrite=True)
