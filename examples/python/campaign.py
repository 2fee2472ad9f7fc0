"""A campaign on Dask: each task simulates a seed of its own, and the results merge.

    python campaign.py [SCHEDULER]

Without a scheduler's address it starts two workers on this machine, which listen on loopback only. Every
worker needs padsm installed. The flowgraph, with any measured channel, travels with the task.
"""

import sys

from distributed import Client, LocalCluster

import padsm


def simulate(seed: int, link: padsm.Flowgraph) -> padsm.Result:
    # Dask already runs one task on each core, so each task uses one thread.
    return padsm.ber(link, power_dbm=[-5, 0, 5], trials=10_000, seed=seed, threads=1)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        client = Client(sys.argv[1])
    else:
        client = Client(
            LocalCluster(host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None)
        )
    with client:
        link = padsm.Flowgraph("ideal", {"channel.environment": "canyon"})
        print(padsm.merge(client.gather(client.map(simulate, range(1, 9), link=link))))
