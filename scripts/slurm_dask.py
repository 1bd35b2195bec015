"""Fit a file on Dask workers that run as SLURM jobs. Copy this example and adapt it to your site.

    pip install dask-jobqueue
    python scripts/slurm_dask.py scan.h5 fit.h5 --terms 2 --jobs 8

The queue, account and network interface come from ~/.config/dask/jobqueue.yaml. This process merges the
parts as they are finished, so start it in a job of its own if the login node is not meant for that.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import fastexp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("input")
    parser.add_argument("output")
    parser.add_argument("--terms", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs to ask for")
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    given = parser.parse_args()

    # A process for each core, since HDF5 lets only one thread of a process read at a time.
    size = {"cores": given.cores, "processes": given.cores, "memory": f"{given.cores}GiB"}
    with SLURMCluster(**size, walltime="01:00:00") as cluster, Client(cluster) as client:
        cluster.scale(jobs=given.jobs)
        fastexp.fit_file(given.input, given.output, given.terms, executor=client, progress=True)


if __name__ == "__main__":
    main()
