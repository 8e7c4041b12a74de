"""Take a file of your own recordings to an estimate and a plot.

Run: python examples/own_recordings.py RECORDINGS [--sample-rate HZ] [--noise RECORDINGS]

RECORDINGS is a Zarr store; a NumPy, HDF5, NetCDF, MATLAB or CSV file; or a folder of WAV files.
"""

import argparse
import sys

import daskmra

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("recordings")
parser.add_argument("--variable", help="the array to read, where the file holds several")
parser.add_argument("--sample-rate", type=float, help="where the file does not give it")
parser.add_argument("--noise", help="recordings of the instrument alone, if you have any")
arguments = parser.parse_args()

try:
    # Opening reads no recordings, so look at what was found before spending a pass on it.
    observations = daskmra.open_observations(
        arguments.recordings, variable=arguments.variable, sample_rate=arguments.sample_rate
    )
    print(dict(observations.sizes))
    result = daskmra.estimate(
        observations,
        detrend="constant",  # Most instruments add an offset to each record.
        zero_pad=True,  # Records of different lengths arrive padded with NaN.
        noise=arguments.noise,
        progress=True,
    )
except daskmra.DaskmraError as error:
    sys.exit(str(error))

for name in ("n_observations", "eta", "noise_std"):
    print(name, result[name].values.round(4))
daskmra.save(result, "estimate.nc", overwrite=True)
daskmra.plot(result).savefig("estimate.png")
print("Wrote estimate.nc and estimate.png")
