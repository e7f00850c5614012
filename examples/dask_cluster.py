"""Many traits on a Dask cluster. With no address, one is started on this machine.

Every worker needs wtgs and the framework. If one dies, Dask gives its fits to the others, and their
draws are the same.
"""

import argparse
import importlib

import numpy as np
from distributed import Client

import wtgs


def connect(address, workers):
    if address:
        return Client(address)
    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", help="of a running scheduler")
    parser.add_argument("--workers", type=int, default=2, help="to start")
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    parser.add_argument("--traits", type=int, default=20)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args(argv)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 100))
    datasets = ((X, X[:, trait % 100] + rng.normal(size=300)) for trait in range(args.traits))
    front_end = importlib.import_module(f"wtgs.{args.framework}")

    with connect(args.address, args.workers) as client:
        fits = wtgs.fit_many(
            front_end.WTGS(front_end.normal_model()),
            datasets,
            num_warmup=args.warmup,
            num_samples=args.draws,
            executor=client.get_executor(pure=False),
            buffersize=4 * max(sum(client.nthreads().values()), 1),
        )
        selected = [summary.select().names for summary in fits]
    for trait, names in enumerate(selected):
        print(f"Trait {trait}:", *names)
    return selected


if __name__ == "__main__":
    main()
