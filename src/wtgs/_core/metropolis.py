"""The paper's Metropolis move for omega, jointly with a random walk in log nu."""

from typing import cast

from wtgs._backend import Array, Backend, Key
from wtgs._core.columns import Block, Columns
from wtgs._core.tableau import build
from wtgs._core.target import Point
from wtgs._families.binomial import PolyaGammaLikelihood


def acceptance_probability(bk: Backend, log_ratio: Array) -> Array:
    """Zero for a proposal that is not a number."""
    return bk.select(bk.xp.isnan(log_ratio), 0.0, bk.xp.exp(bk.xp.minimum(log_ratio, 0.0)))


def move(
    columns: Columns, key: Key, point: Point, omega: Array, force: Array
) -> tuple[Point, Array, Array]:
    """Propose omega as if the coefficients sat at their conditional mean.

    The coefficients are integrated out, so the point's are stale afterwards. Returns the point,
    omega and the acceptance probability. With `force`, any finite proposal is taken.
    """
    target = columns.target
    bk, xp = target.bk, target.bk.xp
    step_key, omega_key, test_key, unused_key = bk.split(key, 4)
    # The move needs only the included columns.
    ids = xp.sort(xp.concatenate([point.members, xp.full(1, target.config.padding)]))
    columns = Columns(target, Block(ids, xp.zeros(len(ids))))

    def fit(at: Point, weights: Array) -> tuple[Array, Array]:
        """The linear predictor at the coefficients' conditional mean, and the log evidence."""
        likelihood = cast(PolyaGammaLikelihood, target.likelihood(at.log_dispersion))
        _, tableau, log_evidence = build(columns, unused_key, likelihood.given(weights), at)
        return columns.combine(tableau.members, tableau.score[tableau.members]), log_evidence

    def log_weight(at: Point, weights: Array, log_evidence: Array, tilt: Array) -> Array:
        """Log of the target over the proposal tilted by `tilt`; the Pólya-Gamma prior cancels."""
        t = at.log_dispersion
        likelihood, offset = cast(PolyaGammaLikelihood, target.likelihood(t)), target.offset(t)
        kappa = likelihood.given(weights).kappa
        augmented = tilt @ (kappa - weights * (offset + 0.5 * tilt))
        exact = likelihood.log_density(tilt + offset) + likelihood.log_normaliser()
        return log_evidence - augmented + exact + target.log_dispersion_prior(t)

    step = target.config.nu_step * bk.normal(step_key) if target.config.infers_dispersion else 0.0
    t = point.log_dispersion + step
    proposal = point._replace(log_dispersion=t)
    linear, log_evidence = fit(point, omega)
    new_omega = target.likelihood(t).augment(omega_key, linear + target.offset(t)).omega
    new_linear, new_log_evidence = fit(proposal, new_omega)
    log_ratio = log_weight(proposal, new_omega, new_log_evidence, linear) - log_weight(
        point, omega, log_evidence, new_linear
    )
    acceptance = acceptance_probability(bk, log_ratio)
    accept = (bk.uniform(test_key) < acceptance) | (force & xp.isfinite(log_ratio))
    return *bk.select(accept, (proposal, new_omega), (point, omega)), acceptance
