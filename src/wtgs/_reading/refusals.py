"""Why a model cannot be sampled, or cannot take the conjugate route, and what would mend that."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from wtgs._reading.sites import Site

P = ParamSpec("P")
T = TypeVar("T")

_LINKS = {
    "binomial": "log odds (the logit link, not probit or cloglog)",
    "negative_binomial": "log mean (the log link)",
    "normal": "mean",
}
_LIKELIHOODS = {
    "Poisson": "Use a negative binomial, which with a large concentration is much the same.",
    "LogNormal": "Observe the log of the response with a Normal likelihood.",
}
_MIXTURES = {"Laplace": "an Exponential"} | dict.fromkeys(("StudentT", "Cauchy"), "an InverseGamma")


class Outside(ValueError):
    """A model does not fit a route. The message says why."""


class Mendable(Outside):
    """The same, with a change that keeps what the model is for, and so can be advised.

    `obstacle` is the part of a regression that the change removes, if there is one.
    """

    def __init__(self, message: str, obstacle: str | None = None) -> None:
        super().__init__(message)
        self.obstacle = obstacle


class Suspect(Outside):
    """The same, for a form that is most often a mistake."""


class BadInput(Outside):
    """The same, for data or a keyword that the conjugate route cannot use. Another route may."""


class Impossible(ValueError):
    """No route can sample a model."""


def or_reason(stage: Callable[P, T]) -> Callable[P, T | Outside]:
    """A stage of reading that returns why it stopped. Any other error is a fault, and is raised."""

    @wraps(stage)
    def attempt(*args: P.args, **kwargs: P.kwargs) -> T | Outside:
        try:
            return stage(*args, **kwargs)
        except Outside as reason:
            return reason

    return attempt


@contextmanager
def if_model_fails(what: str, *errors: type[Exception]) -> Iterator[None]:
    """Around the user's own code, where reading asks more of it than sampling may."""
    try:
        yield
    except Impossible:
        raise
    except errors as error:
        raise Outside(f"the model {what} ({type(error).__name__}: {error}).") from error


def refuse(site: str, reason: str, fix: str) -> Outside:
    return Outside(f"site {site!r} {reason}. {fix}")


def mend(site: str, reason: str, fix: str, obstacle: str | None = None) -> Mendable:
    return Mendable(f"site {site!r} {reason}. {fix}", obstacle)


def impossible(site: str, reason: str, fix: str) -> ValueError:
    return Impossible(f"This model cannot be sampled: site {site!r} {reason}. {fix}")


def changing(site: str) -> ValueError:
    return impossible(
        site,
        "is missing, or has another shape, in some runs of the model",
        "Sample every coefficient in every run, and multiply by the indicators.",
    )


def vector_valued(site: Site) -> ValueError:
    return impossible(
        site.name,
        f"is a latent {site.kind}, whose entries cannot change one at a time",
        "Sample Categorical labels instead, and count or encode them in the model.",
    )


def no_density(site: str, missing: str | None) -> ValueError:
    cause = f"Note that {missing}." if missing else "Check its data and its parameters."
    return impossible(
        site, "has a value outside its support, or no finite density, wherever we looked", cause
    )


def subsampled(plate: str) -> ValueError:
    return ValueError(
        f"This model cannot be sampled: plate {plate!r} subsamples its data, and every flip needs "
        "the whole likelihood. Remove subsample_size."
    )


def random(site: str) -> ValueError:
    return impossible(
        site,
        "differs between two runs with the same latent values, as under subsampling or dropout",
        "Draw all randomness in sample statements.",
    )


def keyed() -> ValueError:
    return ValueError(
        "This model cannot be sampled: it asks for a random key with prng_key(), as for dropout, "
        "so it has no fixed density. Draw all randomness in sample statements."
    )


def no_response(latent: list[str]) -> ValueError:
    return ValueError(
        f"The model has no observed site, only the latent sites {latent}, so there is nothing to "
        "fit. Pass the response to mcmc.run, and to the sample statement as obs=."
    )


def no_indicator(discrete: list[Site]) -> ValueError:
    fix = "Give each covariate an indicator: on = sample('on', Bernoulli(0.1).expand([P]))."
    if discrete:
        return impossible(discrete[0].name, f"is {discrete[0].kind}, not Bernoulli", fix)
    return ValueError(f"The model has no latent Bernoulli site, so nothing to select. {fix}")


def discrete(site: Site, indicator: str) -> ValueError:
    if site.name.endswith("_unobserved"):
        return refuse(
            site.name,
            "imputes the responses that obs_mask leaves out",
            "Leave those rows out with the mask handler instead of obs_mask.",
        )
    reason = f"is a discrete latent site besides the indicators {indicator!r}"
    if site.kind == "Bernoulli":
        fix = "Put all indicators in one vector site, and all coefficients in another."
        return mend(site.name, reason, fix, "sites")
    return refuse(site.name, reason, "Under NumPyro it can have its own block of Gibbs.")


def ambiguous(role: str, names: list[str]) -> ValueError:
    return Mendable(
        f"any of the sites {names} could be the model's {role} site. Name one with {role}_site=."
    )


def unknown(role: str, name: str, names: list[str]) -> ValueError:
    return BadInput(
        f"{role}_site={name!r} is not a site that can have that role. The model's choices are "
        f"{names}."
    )


def likelihood(site: Site) -> ValueError:
    what = "is a factor" if site.kind == "Unit" else f"has a {site.kind} likelihood"
    if site.kind in _LIKELIHOODS:
        return mend(site.name, what, _LIKELIHOODS[site.kind], "likelihood")
    return refuse(site.name, what, "It must be Bernoulli, Binomial, negative binomial or Normal.")


def outer_product(site: Site) -> ValueError:
    return Suspect(
        f"site {site.name!r} observes shape {site.numbers.value.shape} under a distribution of "
        f"shape {site.batch}, which pairs every response with every row. Give both the same shape, "
        "as with y.reshape(-1)."
    )


def ungated(indicator: str) -> ValueError:
    return mend(
        indicator,
        "does not switch any coefficients off in the likelihood",
        "Make an excluded effect exactly zero, as in X @ (on * w).",
        "spike",
    )


def slab(site: Site) -> ValueError:
    reason = f"has a {site.kind} slab"
    if site.kind not in _MIXTURES:
        return refuse(site.name, reason, "Its entries must be independent and Normal.")
    fix = f"Write it as a Normal whose variance has {_MIXTURES[site.kind]} prior in each entry."
    return mend(site.name, reason, fix, "slab")


def shared(indicator: Site, coefficient: Site) -> ValueError:
    return mend(
        indicator.name,
        f"holds {indicator.size} indicators for the {coefficient.size} coefficients of "
        f"{coefficient.name!r}, so some are shared",
        "Give each column one indicator and one coefficient.",
        "groups",
    )


def weighted(site: str, masks: bool) -> ValueError:
    if masks:
        return refuse(
            site,
            "has its log density scaled, as by a scale handler or a subsample",
            "Remove the scale. Repeat a row to give it more weight, or mask it to give it none.",
        )
    return refuse(site, "has a masked or scaled prior", "Move it out of that handler.")


def nonlinear(site: str, family: str, indicator: str, coefficient: str) -> ValueError:
    return mend(
        site,
        f"has a {_LINKS[family]} that is not linear in {indicator} * {coefficient}",
        f"Write it as offset + intercept + X @ ({indicator} * {coefficient}), with one indicator "
        "a column and no clipping or added epsilon. Put interactions and splines in columns of X.",
        "link",
    )


def saturated(site: str, row: int) -> ValueError:
    return mend(
        site,
        f"has a probability or mean in row {row} that is NaN, or rounds to the end of its range, "
        "with every covariate excluded",
        "Check that row's data and offset (a zero exposure, say), or give the distribution logits.",
        "link",
    )


def entangled(site: str, part: str, sources: str, fix: str) -> ValueError:
    return refuse(site, f"has {part} that depends on {sources}", fix)


def hidden(site: str, part: str, sources: str) -> Outside:
    return Outside(f"site {site!r} has {part} that may depend on {sources}.")


def branching(site: str) -> Outside:
    return Mendable(
        f"a value that depends on site {site!r} goes where it cannot be followed: into `if`, "
        "item(), NumPy, a Boolean index, vmap or TorchScript. Use plain tensor operations, such as "
        "torch.where."
    )


def piecewise(site: str, family: str, indicator: str, coefficient: str) -> Outside:
    return mend(
        site,
        f"has a {_LINKS[family]} that may not be linear in {indicator} * {coefficient} everywhere",
        "Compute it by sums and products alone, with no clip, comparison or loop primitive.",
        "link",
    )


def density(site: Site) -> ValueError:
    return refuse(
        site.name,
        f"has a log density that is not that of a {site.kind} with its parameters",
        "Use the framework's own distribution.",
    )


def no_start(names: list[str]) -> ValueError:
    return ValueError(
        f"The model's log density or its gradient in {names} is not finite at the start. Check "
        "those sites' priors and initial values, and replace any NaN in masked rows of the data."
    )
