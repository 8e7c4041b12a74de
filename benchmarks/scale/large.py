"""A store larger than this machine's memory, on two workers of 512 MiB. It is deleted after."""

import argparse
import re
import shutil
import time
from pathlib import Path

import psutil
from distributed import Client, Worker

import daskmra
from benchmarks.scale import common
from daskmra.cli.cluster import local_cluster


def main() -> None:
    def usage(dask_worker: Worker) -> str:
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        spills = dask_worker.data.cumulative_metrics.get(("disk-write", "count"), 0)
        return f"peak {peak / 1024:.0f} MiB, {spills:.0f} results spilled"

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the store is written")
    memory = psutil.virtual_memory().total / 2**30
    parser.add_argument("--gib", type=int, default=round(1.1 * memory))
    arguments = parser.parse_args()
    path = common.store(arguments.folder.resolve(), arguments.gib)
    try:
        with local_cluster(2, memory_limit="512MiB") as cluster, Client(cluster) as client:
            at_start = set(client.nthreads())
            began = time.perf_counter()
            summary = daskmra.summarize(path)
            seconds = time.perf_counter() - began
            workers = client.run(usage)
    finally:
        shutil.rmtree(path)
    common.check(summary["mean_power"].values)
    rows = int(summary["n_observations"])
    print(
        f"{arguments.gib} GiB ({rows:,} rows) in {seconds:.1f} s, with {memory:.1f} GiB of memory"
    )
    print(*workers.values(), f"{len(at_start - set(workers))} workers restarted", sep="\n")


if __name__ == "__main__":
    main()
