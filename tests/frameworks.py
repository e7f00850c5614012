"""Just enough of each framework to write a test's model, and to run it, once for both."""

import functools
import importlib

import numpy as np
import pytest


class NumPyro:
    name = "numpyro"

    def __init__(self):
        import jax
        import numpyro

        self.jax, self.ppl, self.xp, self.dist = jax, numpyro, jax.numpy, numpyro.distributions
        self.sample, self.plate, self.handlers = numpyro.sample, numpyro.plate, numpyro.handlers
        self.sigmoid, self.softplus = jax.nn.sigmoid, jax.nn.softplus
        self.ndtr = jax.scipy.special.ndtr
        self.wtgs = importlib.import_module("wtgs.numpyro")
        self.Tracer = importlib.import_module("wtgs.numpyro._tracing").Tracer

    def array(self, value, dtype=None):
        return self.xp.asarray(value, dtype)

    def negative_binomial(self, mean, concentration):
        return self.dist.NegativeBinomial2(mean, concentration)

    def runner(self, kernel, warmup, draws, **options):
        options = {"progress_bar": False, "chain_method": "sequential", **options}
        return self.ppl.infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, **options)

    def run(self, mcmc, *args, seed=0, **kwargs):
        mcmc.run(self.jax.random.key(seed), *args, **kwargs)
        return mcmc


class Pyro:
    name = "pyro"

    def __init__(self):
        import pyro
        import torch

        self.ppl, self.xp, self.dist = pyro, torch, pyro.distributions
        self.sample, self.plate, self.handlers = pyro.sample, pyro.plate, pyro.poutine
        self.sigmoid, self.softplus = torch.sigmoid, torch.nn.functional.softplus
        self.ndtr = torch.special.ndtr
        self.wtgs = importlib.import_module("wtgs.pyro")
        self.Tracer = importlib.import_module("wtgs.pyro._tracing").Tracer

    def array(self, value, dtype=None):
        value = np.asarray(value, dtype)
        return self.xp.tensor(value.astype(np.float32) if value.dtype == float else value)

    def negative_binomial(self, mean, concentration):
        return self.dist.GammaPoisson(concentration, concentration / mean)

    def runner(self, kernel, warmup, draws, **options):
        options = {"disable_progbar": True, **options}
        return self.ppl.infer.MCMC(kernel, num_samples=draws, warmup_steps=warmup, **options)

    def run(self, mcmc, *args, seed=0, **kwargs):
        self.ppl.set_rng_seed(seed)
        mcmc.run(*args, **kwargs)
        return mcmc


@functools.cache
def framework(name):
    pytest.importorskip(name)  # the run on the newest releases has no Pyro
    return {"numpyro": NumPyro, "pyro": Pyro}[name]()


@pytest.fixture(scope="module", params=["numpyro", "pyro"])
def fw(request):
    return framework(request.param)
