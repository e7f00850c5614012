"""What a run says about the regression."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from wtgs._inputs import doubts
from wtgs._results import coefficients, export, inclusion, selection, sets, storage, table
from wtgs._results.conflict import conflicts
from wtgs._results.design import Design, uninformed
from wtgs._results.diagnostics import blank_columns, diagnose
from wtgs._results.marginal import Marginal, other_scalar_sites, scalars
from wtgs._results.prediction import Prediction
from wtgs._results.weights import check_count, normalize
from wtgs._run.draws import Draws

Covariates = Iterable[int | str] | int | str


class Summary:
    """The posterior from one run, as `wtgs.summarize` returns it.

    Arrays are over covariates, in column order. Every figure allows for the importance weights.
    """

    names: tuple[str, ...]
    """The data's column names, or x0, x1, ... if it had none."""
    pip: np.ndarray
    """Posterior inclusion probabilities."""
    pip_mcse: np.ndarray
    """Their Monte Carlo standard errors."""
    pip_ess: np.ndarray
    """How many independent draws of the indicator would give the same error."""
    pip_rhat: np.ndarray
    """Split R-hat of the indicator."""
    chain_pip: np.ndarray
    """(chains, P): each chain's own PIPs."""
    mean: np.ndarray
    """Each coefficient's mean given inclusion; NaN if too few draws include it."""
    sd: np.ndarray
    """Each coefficient's standard deviation given inclusion; NaN likewise."""
    intercept: Marginal | None
    nu: Marginal | None
    sigma: Marginal | None
    inclusion_prob: Marginal | None
    model_size: Marginal
    model_size_probs: np.ndarray
    """Entry k is the posterior probability that k covariates are included."""
    parameters: dict[str, Marginal]
    """Those of the five above that the model infers, and its other scalar sites."""
    warnings: tuple[str, ...]
    """Reasons not to trust the run; empty if none was found."""
    omega_acceptance: np.ndarray
    """(chains,): mean acceptance of the Metropolis move for omega; NaN if it was not used."""
    num_chains: int
    num_draws: int
    """Of each chain."""

    def __init__(self, draws: Draws, _warnings: tuple[str, ...] | None = None) -> None:
        self._draws = draws
        self._weight = weight = normalize(draws.weight)
        self.num_chains, self.num_draws = weight.shape
        problem, rows = draws.problem, draws.rows()
        self._subject = problem.family, int(problem.observed.sum())
        self.names = problem.names or tuple(f"x{j}" for j in range(problem.num_covariates))

        blank, optional = uninformed(problem), np.isfinite(problem.inclusion_logit)
        # Neither an always-included covariate nor one that keeps its prior is a discovery.
        self._eligible = optional & ~blank

        self._inclusion = found = inclusion.estimate(draws, weight)
        self.pip, self.pip_mcse, self.pip_ess, self.pip_rhat, self.chain_pip, _ = found
        self.mean, self.sd = coefficients.moments(draws, weight)

        values = scalars(draws, rows)
        self.parameters = {name: Marginal(value, weight) for name, value in values.items()}
        self.intercept, self.nu, self.sigma, self.inclusion_prob = map(
            self.parameters.get, ("intercept", "nu", "sigma", "inclusion_prob")
        )
        self.model_size = self.parameters["model_size"]
        self.model_size_probs = np.bincount(values["model_size"].ravel(), weight.ravel())
        for name, value in other_scalar_sites(draws).items():
            self.parameters[f"{name} (site)" if name in values else name] = Marginal(value, weight)

        acceptance = np.nan if draws.health is None else draws.health.omega_acceptance
        self.omega_acceptance = np.full(self.num_chains, acceptance, dtype=float)
        if _warnings is None:  # a saved summary brings its own, as some checks need the model
            _warnings = (
                *blank_columns(blank & optional, self.names),
                # Degenerate data are at odds with any prior, through no fault of the prior's.
                *(
                    doubts(problem)
                    or conflicts(draws, weight, self.pip, self._eligible, self.names)
                ),
                *diagnose(draws, rows, weight, found, self.parameters, self.names),
            )
        self.warnings = _warnings

    def interval(self, prob: float = 0.95) -> np.ndarray:
        """(P, 2): each coefficient's central credible interval given inclusion."""
        return coefficients.intervals(self._draws, self._weight, ~np.isnan(self.mean), prob)

    def running_pip(self, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
        """Up to 500 numbers of draws, and the (chains, steps, covariates) PIPs from that many.

        A compact run has a step for each of its batches, at an approximate number of draws.
        """
        return inclusion.running(self._draws, self._weight, self._columns(covariates))

    def select(
        self, threshold: float | None = None, *, fdr: float | None = None
    ) -> selection.Selection:
        """The covariates with a PIP of at least `threshold` (by default 0.5), or the longest list
        whose expected false discovery rate is at most `fdr`.

        Always-included covariates are left out, and so are those the data say nothing about.
        """
        return selection.select(self.pip, self._eligible, self.names, threshold, fdr)

    def top_models(self, count: int = 10) -> list[selection.Model]:
        """The most probable combinations of covariates."""
        return selection.top_models(self._draws.index, self._weight, self.names, count)

    def credible_sets(self, coverage: float = 0.95, purity: float = 0.5) -> list[sets.CredibleSet]:
        """Disjoint sets that each hold an included covariate with probability `coverage` or more.

        Any two members of a set have an absolute correlation of at least `purity`.
        """
        return sets.credible_sets(
            self._draws,
            self._weight,
            self._inclusion,
            Design.of(self._draws.problem),
            self._eligible,
            self.names,
            coverage,
            purity,
        )

    def predict(self, /, *args: Any, **kwargs: Any) -> Prediction:
        """Predict for the model's own arguments; with none, for the rows of the run."""
        return Prediction(self._draws, self._weight, self._draws.rows(*args, **kwargs))

    def resample(self, num_draws: int | None = None, *, seed: int | None = 0) -> dict[str, Any]:
        """Equally weighted draws of the model's sites, for the framework's `Predictive`."""
        return export.resample(self._draws, self._weight, num_draws, seed)

    def to_arviz(
        self,
        *,
        covariates: Covariates | None = None,
        log_likelihood: bool = True,
        seed: int | None = 0,
    ) -> Any:
        """The run as ArviZ's `InferenceData` (`DataTree` from ArviZ 1.0), with equal weights.

        `covariates` are the names or positions to export. By default that is all of them, or for
        a large compact run those of highest PIP that fit in 20 million cells.
        """
        draws = self._draws
        columns = None if covariates is None else self._columns(covariates)
        return export.to_arviz(
            draws, draws.rows(), self._weight, self.pip, self.names, columns, log_likelihood, seed
        )

    def to_frame(self, prob: float = 0.95) -> Any:
        """A pandas frame with a row a covariate, in column order."""
        pd = export.optional("pandas", "pandas")
        lower, upper = self.interval(prob).T
        columns = {
            "pip": self.pip,
            "pip_mcse": self.pip_mcse,
            "mean": self.mean,
            "sd": self.sd,
            "lower": lower,
            "upper": upper,
            "pip_ess": self.pip_ess,
            "pip_rhat": self.pip_rhat,
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="covariate"))

    def table(self, max_rows: int | None = 15) -> str:
        """The text that `print` shows, with the `max_rows` highest PIPs; None shows all."""
        if max_rows is not None:
            check_count("max_rows", max_rows)
        return table.as_text(self, *self._subject, max_rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run and its data to exactly `path`, for `wtgs.load`.

        The file holds plain arrays. If saving fails, a file that was there is left as it was.
        """
        storage.save(Path(path), self._draws, self.warnings)

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return table.as_html(self, *self._subject, 15)

    def _columns(self, covariates: Covariates) -> np.ndarray:
        """Positions, without repeats, from names or positions."""
        if isinstance(covariates, str | int | np.integer):
            covariates = [covariates]
        size = len(self.names)
        place = {name: j for j, name in enumerate(self.names)}
        found = []
        for item in covariates:
            whole = isinstance(item, int | np.integer) and not isinstance(item, bool)
            if isinstance(item, str) and item in place:
                found.append(place[item])
            elif whole and -size <= int(item) < size:
                found.append(int(item) % size)
            else:
                raise ValueError(
                    f"covariates holds {item!r}, which is neither one of summary.names nor a "
                    f"position among the {size:,} columns."
                )
        if not found:
            raise ValueError("covariates is empty. Give at least one name or position.")
        return np.array(list(dict.fromkeys(found)))


def load(path: str | os.PathLike[str]) -> Summary:
    """Read a file that `Summary.save` wrote. It needs neither framework, and runs no stored code.

    Raises `ValueError` for a file that is damaged, of another kind, or from a newer version.
    """
    return Summary(*storage.load(Path(path)))
