"""Time `recover_signal` on saved rows, in whichever version of daskmra Python finds.

It imports no other benchmark, since those may need a later version.
"""

import json
import sys
import time
import warnings

import dask
import numpy as np

import daskmra


def main() -> None:
    warnings.simplefilter("ignore")
    recover = daskmra.recover_signal
    # Libraries and compiled loops load at the first call.
    recover(daskmra.simulate("f1", 64, n_samples=64, noise_std=0.3, seed=0))
    for line in sys.stdin:
        path, n_threads = json.loads(line)
        rows = np.load(path)
        wall, cpu = time.perf_counter(), time.process_time()
        with dask.config.set(num_workers=n_threads):
            found = recover(rows)
        times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        result = {"signal": found["signal"].values.tolist(), "converged": bool(found["converged"])}
        print(json.dumps(times | result), flush=True)


if __name__ == "__main__":
    main()
