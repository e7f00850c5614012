"""Hand-written models of each kind, beside the logistic model and DiscreteHMCGibbs.

Efficiency is 1 / (the squared error of a chain's PIPs, summed over indicators, x its seconds). The
reference is the mean of our other chains, made symmetric in the two copies.
"""

import argparse
import time
import warnings

import numpy as np

from benchmarks import kinds, samplers

DRAWS = 1500


def _squared_error(pips: np.ndarray, others: np.ndarray) -> float:
    reference = others.mean(axis=0)
    reference[[0, -1]] = reference[[0, -1]].mean()
    return float(((pips - reference) ** 2).sum(axis=-1).mean())


def _chains(kernel: object, data: tuple, draws: int, chains: int) -> tuple:
    mcmc, seconds, compiling = samplers.timed_mcmc(
        kernel, dict(zip("Xy", data, strict=True)), draws, chains
    )
    z = mcmc.get_samples(group_by_chain=True)
    return np.asarray(z.get("pip", z["on"])).mean(axis=1), seconds, compiling


def numpyro(names: list[str]) -> None:
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    from wtgs.numpyro import WTGS

    print("| Kind | Copies' PIPs, worst chain | s a chain | Set-up, s | Its s a chain | Ratio |")
    print("|---" * 6 + "|")
    for name in names:
        small = name == "general"
        model, data = kinds.problem("numpyro", name, columns=20 if small else 2000)
        ours, seconds, compiling = _chains(WTGS(model), data, DRAWS, 16 if small else 3)
        error = np.mean([_squared_error(pip, np.delete(ours, k, 0)) for k, pip in enumerate(ours)])
        size = (DRAWS, 16) if small else (40, 2)
        theirs, their_seconds, _ = _chains(DiscreteHMCGibbs(NUTS(model)), data, *size)
        ratio = _squared_error(theirs, ours) * their_seconds / (error * seconds)
        first, last = max(ours[:, [0, -1]], key=np.ptp)
        cells = f"{first:.2f}, {last:.2f} | {seconds:.2f} | {compiling:.1f} | {their_seconds:.2f}"
        print(f"| {name} | {cells} | {ratio:,.1f}× |", flush=True)


def pyro(names: list[str]) -> None:
    from pyro import set_rng_seed
    from pyro.infer import MCMC

    from wtgs.pyro import WTGS

    print("| Kind | Copies' PIPs | s a chain, with set-up |\n|---|---|---|")
    for name in (name for name in names if name != "general"):
        model, data = kinds.problem("pyro", name)
        set_rng_seed(0)
        mcmc, began = (
            MCMC(WTGS(model), DRAWS, DRAWS // 5, disable_progbar=True),
            time.perf_counter(),
        )
        mcmc.run(*data)
        first, last = mcmc.get_samples()["pip"].mean(0)[[0, -1]]
        print(
            f"| {name} | {first:.2f}, {last:.2f} | {time.perf_counter() - began:.1f} |", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(kinds.KINDS))
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    {"numpyro": numpyro, "pyro": pyro}[options.framework](options.kinds)
