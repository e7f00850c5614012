"""What the kernels of both frameworks share: their arguments. A kernel holds nothing else."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from wtgs._core.config import Method
from wtgs._reading import SiteNames
from wtgs._run import legacy, stored
from wtgs._run.draws import Draws
from wtgs._run.driver import Schedule
from wtgs._run.options import Options
from wtgs._run.run import Settings


class KernelBase:
    """Bayesian variable selection by tempered Gibbs sampling, for the framework's `MCMC` runner.

    Besides the model's own sites, `get_samples()` holds these extras. One whose name the model
    uses itself gets the prefix `wtgs_`.

    - `weight`: ``sum(weight * f) / sum(weight)`` estimates the posterior mean of any site f within
      a chain.
    - `pip`: Rao-Blackwellised inclusion probabilities. A compact run has none.
    - `num_flips`: the flips made for the draw, those of rejected proposals included. In weighted
      mode it is 1 for a flip and 0 for a refresh.
    - `active_index`, `active_value`: a compact run's included covariates, padded with -1, and
      their coefficients. They replace the indicator and coefficient sites.

    Args:
        model: A helper's model, or any model with latent Bernoulli indicators. It is also an
            attribute.
        weighted: If False, a draw is a sweep of many flips and has weight 1. If True, a draw is
            one iteration of the paper's Algorithm 1, and must be weighted.
        compact: Store a draw's included covariates alone, as `active_index` and `active_value`,
            and accumulate the PIPs as the chain runs.
        surrogate: Add the moves that keep the chain going where Pólya-Gamma augmentation stalls.
            On by default, unless omega has the Metropolis update, or a compiled sampler's pilot
            run finds that a small problem does not need them.
        block_size: How many covariates a sweep looks at, or "all". By default it is chosen from
            the data. It changes the speed, never the posterior.
        max_active: Room for included covariates. By default a short pilot run sets it. A chain
            that runs out of room warns.
        omega_update: "gibbs" (the default), or "metropolis" for the paper's move.
        nu_step: The standard deviation of that move's random walk in log nu.
        xi: Weighted mode's mass of a refresh. By default it adapts in warm-up.
        refresh_share: The share of iterations that `xi` adapts to spend on refreshes.
        epsilon: The attention given to covariates whatever their odds: by default 5 in weighted
            mode, as in the paper, and 0.5 otherwise.
        published: Run the algorithm as the paper states it, with none of the added moves:
            weighted, from the empty model, over all covariates, with the Metropolis update.
        route: Insist on "conjugate", "regression" or "general", and say why if the model does not
            fit it. By default it is the fastest that does.
        compiled: Under Pyro, True compiles the sampler's own moves with JAX, which takes some
            seconds and repays them in longer runs. The model stays in torch. It needs the
            conjugate route, and the `compiled` extra. Under NumPyro they are always compiled.
        inner_kernel: Updates the model's other latent sites: a kernel built on the same model,
            or a function from a model to a kernel. By default it is the framework's NUTS.
        indicator_site: The name of the indicators' site, if more than one could have that role.
            Other Bernoulli sites are then sampled, but are not covariates of the summary.
        coefficient_site: The name of the coefficients' site, if more than one could have it.
        intercept_site: Likewise for the intercept.
        observed_site: Likewise for the response.
    """

    _method: ClassVar[Method] = "wtgs"

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        weighted: bool = False,
        compact: bool = False,
        surrogate: bool | None = None,
        block_size: int | Literal["all"] | None = None,
        max_active: int | None = None,
        omega_update: Literal["gibbs", "metropolis"] | None = None,
        nu_step: float = 0.03,
        xi: float | None = None,
        refresh_share: float = 0.25,
        epsilon: float | None = None,
        published: bool = False,
        route: Literal["conjugate", "regression", "general"] | None = None,
        compiled: bool | None = None,
        inner_kernel: Any = None,
        indicator_site: str | None = None,
        coefficient_site: str | None = None,
        intercept_site: str | None = None,
        observed_site: str | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"`model` must be a model function, not {type(model).__name__}.")
        if not (inner_kernel is None or callable(inner_kernel) or hasattr(inner_kernel, "sample")):
            raise ValueError(
                "`inner_kernel` must be a kernel such as NUTS(model), or a function from a model "
                f"to a kernel, not {type(inner_kernel).__name__}."
            )
        names = SiteNames(indicator_site, coefficient_site, intercept_site, observed_site)
        options = Options(
            method=self._method,
            weighted=weighted,
            compact=compact,
            surrogate=surrogate,
            block_size=block_size,
            max_active=max_active,
            omega_update=omega_update,
            nu_step=nu_step,
            xi=xi,
            refresh_share=refresh_share,
            epsilon=epsilon,
            published=published,
            route=route,
            compiled=compiled,
        )
        self._settings = Settings(model, inner_kernel, names, options)
        self._made()

    def _made(self) -> None:
        """For a framework's kernel, once it has its settings or is unpickled."""

    def _drive(self, args: Any, kwargs: Any, schedule: Schedule) -> Draws:
        raise NotImplementedError

    def _fit(
        self,
        args: Any,
        kwargs: Any,
        *,
        num_warmup: int,
        num_samples: int,
        num_chains: int,
        seed: np.random.SeedSequence,
        threads: int,
    ) -> Draws:
        """A whole run without the framework's runner. Its draws do not depend on `threads`."""
        schedule = Schedule(num_warmup, num_samples, num_chains, seed, threads)
        return self._drive(args, kwargs, schedule)

    def __getstate__(self) -> dict[str, Any]:
        model, inner_kernel, names, options = self._settings
        arguments = {name: value for name, value in vars(options).items() if name != "method"}
        by_density = arguments.pop("by_density")
        arguments |= {f"{role}_site": name for role, name in names._asdict().items()}
        arguments |= {"model": model, "inner_kernel": inner_kernel}
        return {"version": stored.VERSION, "arguments": arguments, "by_density": by_density}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored.check_version(state.get("version", 1))
        KernelBase.__init__(self, **state.get("arguments") or legacy.kernel_arguments(state))
        options = replace(self._settings.options, by_density=state.get("by_density", True))
        self._settings = self._settings._replace(options=options)

    @property
    def model(self) -> Callable[..., Any]:
        return self._settings.model
