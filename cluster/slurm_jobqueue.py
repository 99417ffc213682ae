"""Workers that come and go through the queue, with dask-jobqueue. Run it on a login node:

    python cluster/slurm_jobqueue.py IN OUT --jobs 50

Each worker leaves before its wall time, and another is submitted while there is work left.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import tiledmpg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source")
parser.add_argument("target")
parser.add_argument("--jobs", type=int, default=10)
parser.add_argument("--cores", type=int, default=8, help="of each job")
parser.add_argument("--gigabytes", type=float, default=16, help="of each job")
parser.add_argument("--lifetime", type=int, default=3000, help="of each worker, in seconds")
parser.add_argument("--queue")
parser.add_argument("--bind", default="", help="the one address that everything listens on")
options = parser.parse_args()

dashboard = f"{options.bind}:0"
cluster = SLURMCluster(
    queue=options.queue,
    cores=options.cores,
    processes=1,
    memory=f"{options.gigabytes}GB",
    walltime=str(options.lifetime * 12 // 600 + 2),  # minutes: the lifetime and a fifth more
    worker_extra_args=[
        *("--lifetime", f"{options.lifetime}s", "--lifetime-stagger", f"{options.lifetime // 10}s"),
        *("--dashboard-address", dashboard),
        *(("--host", options.bind) if options.bind else ()),
    ],
    scheduler_options={"host": options.bind or None, "dashboard_address": dashboard},
)
with cluster, Client(cluster):
    cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
    memory = int(0.7e9 * options.gigabytes)
    print(tiledmpg.denoise_file(options.source, options.target, memory=memory, wait=3600).checks)
