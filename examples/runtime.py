"""The time of one iteration against the numbers of rows N and of covariates P.

The data are simulated, with the correlated blocks of the cancer study's stand-in. Set-up,
compilation and warm-up are not timed. Run nothing else meanwhile.
"""

import itertools
import time
from typing import Any

import _shared
import datasets
import pandas as pd
from tqdm import tqdm


def time_numpyro(kernel: Any, arguments: dict, warmup: int, draws: int, seed: int) -> float:
    """Steps the kernel in a compiled loop as `MCMC` does, whose compilation cannot be left out."""
    import jax

    @jax.jit
    def advance(state: Any, count: int) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, old: kernel.sample(old, (), arguments), state)

    state = kernel.init(jax.random.key(seed), warmup, None, (), arguments)
    compiled = advance.lower(state, 0).compile()
    state = jax.block_until_ready(compiled(state, warmup))
    start = time.perf_counter()
    jax.block_until_ready(compiled(state, draws))
    return (time.perf_counter() - start) / draws


def time_pyro(kernel: Any, arguments: dict, warmup: int, draws: int, seed: int) -> float:
    import pyro.infer

    stamps = []

    def stamp(*_: Any) -> None:
        stamps.append(time.perf_counter())

    pyro.set_rng_seed(seed)
    pyro.infer.MCMC(kernel, draws + 1, warmup, hook_fn=stamp, disable_progbar=True).run(**arguments)
    return (stamps[-1] - stamps[-1 - draws]) / draws


def main(argv: list[str] | None = None) -> None:
    parser = _shared.parser(__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", type=_shared.at_least(1), help="the values of N")
    add("--covariates", nargs="+", type=_shared.at_least(6), help="the values of P")
    add("--methods", nargs="+", choices=_shared.PUBLISHED, default=["wTGS"])
    args = parser.parse_args(argv)
    _shared.fill(
        args,
        rows=([100, 907], [100, 907, 4_000]),
        covariates=([134, 1_079, 17_273], [17_273 * 4 >> k for k in range(9, -1, -1)]),
        warmup=(100, 2_000),
        draws=(300, 10_000),
    )

    measure = time_numpyro if args.framework == "numpyro" else time_pyro
    found = []
    cells = list(itertools.product(args.methods, args.rows, sorted(args.covariates)))
    for method, N, P in tqdm(cells, unit="size"):
        data = datasets.cancer_like(N, P, args.seed)
        kernel = _shared.kernel(args.framework, data, method, compact=True)
        seconds = measure(kernel, _shared.arguments(data), args.warmup, args.draws, args.seed)
        found.append({"method": method, "N": N, "P": P, "ms": 1e3 * seconds})
        tqdm.write(f"{method}, {N:,} × {P:,}: {1e3 * seconds:.3f} ms")
    table = pd.DataFrame(found)
    print(f"Milliseconds an iteration under {args.framework}, over {args.draws:,} iterations")
    _shared.report(table, args.output, "runtime.csv")

    figure = _shared.figure(6.0, 3.8)
    ax = figure.subplots()
    for (method, N), part in table.groupby(["method", "N"]):
        marker = "osD^"[args.methods.index(method) % 4]
        color = f"C{args.rows.index(N)}"
        ax.loglog(part["P"], part["ms"], marker=marker, color=color, label=f"{method}, N = {N:,}")
    ax.set(xlabel="Covariates P", ylabel="Milliseconds an iteration")
    ax.grid(color="0.9")
    ax.legend(frameon=False)
    _shared.save(figure, args.output, "runtime.png")


if __name__ == "__main__":
    main()
