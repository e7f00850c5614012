"""Splits X by covariate over two processes, neither of which ever holds all of it.

Run with no arguments, this starts both processes on this machine. On a cluster, start one on each
machine with --process and the first machine's --coordinator address.
"""

import argparse
import socket
import subprocess
import sys

import numpy as np

NUM_ROWS, EFFECTS = 300, {0: 1.2, 5: 0.7, -1: -0.75}


def columns(start: int, stop: int) -> np.ndarray:
    """Stands in for reading some markers' genotypes from a file."""
    markers = [np.random.default_rng(j).integers(0, 3, NUM_ROWS) for j in range(start, stop)]
    return np.array(markers, np.int8).T


def response(num_covariates: int) -> np.ndarray:
    effects = {j % num_covariates: effect for j, effect in EFFECTS.items()}
    logit = sum(effect * (columns(j, j + 1)[:, 0] - 1.0) for j, effect in effects.items())
    return np.random.default_rng(num_covariates).binomial(1, 1 / (1 + np.exp(-logit)))


def sample(args: argparse.Namespace) -> None:
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec
    from numpyro.infer import MCMC

    import wtgs
    from wtgs.numpyro import WTGS, binomial_model

    jax.distributed.initialize(args.coordinator, args.processes, args.process)
    by_covariate = NamedSharding(
        Mesh(jax.devices(), "covariates"), PartitionSpec(None, "covariates")
    )
    X = jax.make_array_from_callback(
        (NUM_ROWS, args.covariates),
        by_covariate,
        lambda index: columns(*index[1].indices(args.covariates)[:2]),
    )
    kernel = WTGS(binomial_model(), compact=True)
    mcmc = MCMC(kernel, num_warmup=args.draws // 4, num_samples=args.draws, progress_bar=False)
    # Every process runs the same chain, from the same key, and gets the same draws.
    mcmc.run(jax.random.key(0), X, response(args.covariates))
    summary = wtgs.summarize(mcmc)
    sets = summary.credible_sets()
    if args.process == 0:
        print(f"This process holds {X.addressable_data(0).shape[1]} of {args.covariates} columns.")
        print(summary)
        print(*sets, sep="\n")
        if args.output:
            np.savez(args.output, pip=summary.pip, pip_mcse=summary.pip_mcse)


def launch(args: argparse.Namespace) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, *sys.argv, "--coordinator", address, "--process"]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(args.processes)]
    try:
        sys.exit(any(worker.wait() for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--covariates", type=int, default=10_000, help="a multiple of --processes")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--process", type=int, help="this process's rank")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--output", help="an .npz file for the PIPs")
    arguments = parser.parse_args()
    (launch if arguments.process is None else sample)(arguments)
