"""Time and peak memory with two threads, on 1 and 10 GiB, each in a fresh process."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from benchmarks.scale import common

# The peak is read from /proc, since getrusage would count the parent's memory at the fork.
MEASURE = """
import json, re, sys, time, dask, daskmra
summarize, seconds = daskmra.summarize, []
with dask.config.set(num_workers=2):
    for _ in range(4):
        began = time.perf_counter()
        summarize(sys.argv[1])
        seconds.append(time.perf_counter() - began)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps([sorted(seconds[1:])[1], peak]))
"""


def python(*arguments: object) -> str:
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the stores are kept")
    folder = parser.parse_args().folder.resolve()
    paths = {gib: common.store(folder, gib) for gib in (1, 10)}
    measured = {gib: json.loads(python("-c", MEASURE, path)) for gib, path in paths.items()}
    for gib, (seconds, peak) in measured.items():
        print(f"{gib:2} GiB: {seconds:.2f} s, peak {peak:.0f} MiB")
    time_ratio, peak_ratio = (b / a for a, b in zip(measured[1], measured[10], strict=True))
    print(f"ten times the data: {time_ratio:.1f} times the time, {peak_ratio:.2f} the memory")
    seconds = common.median_seconds({"help": lambda: python("-m", "daskmra", "--help")}, 5)
    print(f"daskmra --help: {seconds['help']:.2f} s")


if __name__ == "__main__":
    main()
