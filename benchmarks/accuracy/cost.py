"""The time and memory of `unbias` by length of record: python -m benchmarks.accuracy.cost"""

import resource
import time

import daskmra

if __name__ == "__main__":
    # The edges of f6, with no dilation to blur them, call for the most knots: the slowest case.
    for signal, n_samples, eta in (
        ("f3", 1024, 0.29),
        ("f3", 16384, 0.29),
        ("f6", 16384, 0.0),
        ("f3", 32768, 0.29),
    ):
        data = daskmra.simulate(signal, 4096, n_samples=n_samples, eta=eta, seed=0)
        summary = daskmra.summarize(data)
        start = time.process_time()
        daskmra.unbias(summary)
        seconds = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{signal}, {n_samples} samples, η = {eta}: {seconds:.1f} s, {peak:.0f} MiB so far")
