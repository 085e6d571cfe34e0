"""Two Dask workers against one process, on a large stage: python benchmarks/cluster.py"""

import time

from distributed import Client, LocalCluster

import ddp
from problems import network

ITERATIONS = 24


def main() -> None:
    model = network.model(500, samples=30)
    with (
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        seconds = []
        for options in ({"threads": 1}, {"client": client}):
            ddp.solve(network.model(10), iterations=4, gap=0, **options)  # load the kernels
            start = time.perf_counter()
            result = ddp.solve(model, iterations=ITERATIONS, gap=0, **options)
            seconds.append(time.perf_counter() - start)
            print(f"{next(iter(options))}: {result.iterations} iterations, {seconds[-1]:.1f} s, gap {result.gap:.3%}")
        print(f"two workers are {seconds[0] / seconds[1]:.2f} times as fast")
        start = time.perf_counter()
        ddp.solve(network.model(10), iterations=200, certify=False, client=client)
        print(f"a round with next to no work takes {10 * (time.perf_counter() - start):.0f} ms")


if __name__ == "__main__":
    main()
