"""What a run says about the regression."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wtgs._inputs.frames import is_instance
from wtgs._inputs.optional import optional
from wtgs._problem import Extent
from wtgs._results import (
    archive,
    bayes_factors,
    effects,
    estimates,
    export,
    inclusion,
    pickles,
    random_intercepts,
    selection,
    sets,
    storage,
    study,
    table,
)
from wtgs._results.coefficients import FIGURES, Coefficients, Per, increases
from wtgs._results.design import columns_of
from wtgs._results.diagnostics import blank_columns, diagnose
from wtgs._results.marginal import Marginal
from wtgs._results.model_view import Reported, view_of
from wtgs._results.prediction import Prediction
from wtgs._results.survival import Survival
from wtgs._results.table import Context
from wtgs._results.terms import Terms, ratio_name
from wtgs._results.weights import check_count, normalize
from wtgs._results.without_rows import Findings, WithoutRows, needs_rows, strip
from wtgs._run.draws import Draws, RegressionDraws
from wtgs._run.new_rows import RowDefaults

Covariates = Iterable[int | str] | int | str


class Summary:
    """The posterior from one run, as `wtgs.summarize` returns it.

    Arrays are NumPy's, over the P covariates, which are the model's indicators in their order.
    Every figure allows for the importance weights. Methods take `covariates` as names or
    positions, and a `seed` of None for fresh randomness. In a notebook it shows as a table.

    A pickle holds all of it, with the fitted rows and any model that was written by hand.
    """

    names: tuple[str, ...]
    """The names of the columns or groups, or x0, x1, ... if they had none."""
    pip: np.ndarray
    """Posterior inclusion probabilities."""
    pip_mcse: np.ndarray
    """Their Monte Carlo standard errors."""
    pip_ess: np.ndarray
    """How many independent draws of the indicator would give the same error."""
    pip_rhat: np.ndarray
    """Split R-hat of the indicator, or nested R-hat for superchains."""
    chain_pip: np.ndarray
    """Each chain's own PIPs, with the shape (chains, P); or each superchain's."""
    mean: np.ndarray
    """Each coefficient's mean given inclusion; NaN if too few draws include it, and for a
    covariate with several coefficients or none."""
    sd: np.ndarray
    """Each coefficient's standard deviation given inclusion; NaN likewise."""
    intercept: Marginal | None
    """The intercept; None if the model does not infer it."""
    nu: Marginal | None
    """A negative binomial's dispersion; None likewise."""
    sigma: Marginal | None
    """The sd of Normal noise; None likewise."""
    inclusion_prob: Marginal | None
    """The prior probability of inclusion; None likewise."""
    model_size: Marginal
    """The number of included covariates."""
    model_size_probs: np.ndarray
    """Entry k is the posterior probability that k covariates are included."""
    parameters: dict[str, Marginal]
    """Those of the five above that the model infers, and its other scalar sites."""
    warnings: tuple[str, ...]
    """Reasons not to trust the run; empty if none was found."""
    omega_acceptance: np.ndarray
    """Each chain's mean acceptance of the Metropolis move for omega; NaN if it was not used."""
    num_chains: int
    """The number of chains."""
    num_draws: int
    """The number of draws in each chain."""
    route: str
    """Whether the model took the "conjugate", "regression" or "general" route."""
    route_advice: str
    """Why the model missed the next faster route, and what would put it there; or empty."""

    def __init__(
        self,
        draws: Draws,
        _warnings: tuple[str, ...] | None = None,
        _findings: Findings | None = None,
        _mcse: np.ndarray | None = None,
    ) -> None:
        self._unread: dict[str, Any] | None = None
        """A pickle's hand-written model, until a method needs it."""
        self._draws, self._findings, structure = draws, _findings, draws.structure
        self._weight = weight = normalize(draws.weight)
        self.num_chains = len(weight) * draws.subchains
        self.num_draws = weight.shape[1] // draws.subchains
        self.names, self.route, self.route_advice = structure.names, draws.route, draws.advice
        found = inclusion.estimate(draws, weight)
        if _findings is None:
            view = view_of(draws, weight)
            self._view: Reported = view
            self._design = view.design
            mcse = _mcse
            if mcse is None:
                mcse = inclusion.widened_error(found, draws, weight, view.design)
        else:
            self._view, mcse = WithoutRows(draws, weight, _findings), _findings.pip_mcse
        # Neither an always-included covariate nor one that keeps its prior is a discovery.
        self._eligible = structure.optional & ~self._view.blank

        self._set_inclusion(found := found._replace(mcse=mcse))
        self._set_moments(estimates.Visits.of(draws, weight))

        roles, others = self._view.scalars()
        roles = {**roles, "model_size": (draws.index >= 0).sum(axis=-1)}
        scalars = roles | {f"{k} (site)" if k in roles else k: x for k, x in others.items()}
        marginal = partial(Marginal, weight=weight, nested=draws.subchains > 1)
        self._set_parameters({name: marginal(x) for name, x in scalars.items()}, list(roles))

        acceptance = np.nan if draws.health is None else draws.health.omega_acceptance
        self.omega_acceptance = np.full(len(weight), acceptance, dtype=float)
        if _warnings is None:  # a saved summary brings its own, as some checks need the model
            _warnings = (
                *blank_columns(view.blank & structure.optional, self.names),
                *view.faults(self.pip, self._eligible, self.parameters),
                *diagnose(draws, weight, found, self.parameters, view.continuous(), view.total),
            )
        self.warnings = _warnings

    def _set_inclusion(self, found: inclusion.Inclusion) -> None:
        self._inclusion = found
        self.pip, self.pip_mcse, self.pip_ess, self.pip_rhat, self.chain_pip, _ = found

    def _set_moments(self, visits: estimates.Visits) -> None:
        self._moments, structure = estimates.moments(visits), self._draws.structure
        self.mean, self.sd = (estimates.by_indicator(structure, x) for x in self._moments.stated())

    def _set_parameters(self, parameters: dict[str, Marginal], roles: list[str]) -> None:
        self.parameters, self._roles, self.model_size = parameters, roles, parameters["model_size"]
        self.intercept, self.nu, self.sigma, self.inclusion_prob = (
            parameters[name] if name in roles else None
            for name in ("intercept", "nu", "sigma", "inclusion_prob")
        )
        size = (self._draws.index >= 0).sum(axis=-1)
        self.model_size_probs = np.bincount(size.ravel(), self._weight.ravel())

    def interval(self, prob: float = 0.95) -> np.ndarray:
        """(P, 2): each coefficient's central credible interval given inclusion; NaN as `mean`."""
        visits = estimates.Visits.of(self._draws, self._weight)
        ends = np.transpose(estimates.given_inclusion(visits, self._moments, prob)[2:])
        return estimates.by_indicator(self._draws.structure, ends)

    def coefficients(
        self, prob: float = 0.95, *, ratios: bool = False, per: Per = None
    ) -> Coefficients:
        """The table of all coefficients, given inclusion and averaged over models.

        Args:
            prob: The probability of the central credible intervals.
            ratios: Gives odds ratios or rate ratios. A model that has none raises `ValueError`.
            per: The increase that a coefficient is for, by its name, as in ``{"age": 10, "dose":
                "sd"}``; by default one unit. "sd" alone is that of each column, but for those
                with two values, curves and interactions.
        """
        draws, structure, terms = self._draws, self._draws.structure, Terms.of(self._draws)
        ratio, names = ratio_name(draws) if ratios else None, structure.coefficient_names
        pip = np.append(self.pip, [1.0, np.nan])[structure.owner]
        visits = estimates.Visits.of(draws, self._weight)
        scale = increases(per, structure.column_names, terms, self._extents)
        scale, terms = scale.repeat(structure.per_column), terms.by_contrast(structure.contrasts)
        given = estimates.given_inclusion(visits, self._moments, prob)
        figures = scale * np.array([*given, *estimates.averaged(visits, self._moments, pip, prob)])
        if ratio:
            with np.errstate(over="ignore"):
                figures = np.where([name in terms.bases for name in names], np.nan, np.exp(figures))
        owners = (*self.names, None, None)
        return Coefficients(
            names,
            tuple(owners[j] for j in structure.owner.tolist()),
            pip,
            **dict(zip(FIGURES, figures, strict=True)),
            per=scale,
            prob=prob,
            ratio=ratio,
            _terms=terms,
            _forced=(pip == 1) & ~np.append(structure.optional, [False, False])[structure.owner],
            _notes=(*self._view.notes, *(f"Warning: {text}" for text in self.warnings)),
        )

    def random_intercepts(self, group: str) -> dict[str, Marginal]:
        """The posterior of each level's intercept, for the formula's ``(1 | group)``.

        Their sd is ``parameters[f"sd_{group}"]``.
        """
        nested, found = self._draws.subchains > 1, random_intercepts.by_level(self._draws, group)
        return {level: Marginal(values, self._weight, nested) for level, values in found.items()}

    def effect(
        self,
        term: str,
        at: Any = None,
        *,
        reference: Any = None,
        by: str | Mapping[str, Any] | None = None,
        given: Mapping[str, Any] | None = None,
        basis: Any = None,
        prob: float = 0.95,
        ratios: bool = False,
    ) -> effects.Effect:
        """The change in the linear predictor as one column moves, with its credible band.

        Args:
            term: A column of the frame or of X, or a formula's term. An interaction stands for
                one of its columns `by` another.
            at: The column's values; by default its levels, or 100 points over its range.
            reference: The value to compare with; by default its first level, or its rounded mean.
            by: A second column, for a curve at each of its levels, or at its mean and one sd to
                either side. A dict such as ``{"age": [40, 60]}`` chooses the values.
            given: Values for other columns that it interacts with; by default their references.
            basis: For a group of columns that you made, which `term` then names: their values,
                with a row for each of `at`. The effect is `basis` times the coefficients.
            prob: The probability of the central credible intervals.
            ratios: Gives odds ratios or rate ratios. A model that has none raises `ValueError`.
        """
        fits = [effects.Fit(x._draws, x._weight, x.pip, x._extents) for x in self._runs]
        ratio = ratio_name(self._draws) if ratios else None
        if basis is None:
            points = effects.of_column(fits, term, at, reference, by, given or {})
        elif reference is None and by is None and given is None:
            points = effects.of_basis(fits, term, at, basis)
        else:
            raise ValueError(
                "basis= takes no reference, by or given. To compare with a value, subtract its row."
            )
        points = effects.by_contrast(points, self._draws.structure.contrasts)
        return effects.estimate(fits, points, prob, ratio)

    @property
    def _runs(self) -> tuple["Summary", ...]:
        """One for each data set."""
        return (self,)

    def _extents(self, columns: np.ndarray) -> list[Extent]:
        if self._findings is not None and self._findings.extents is not None:
            rows = self._findings.extents[columns]
        elif isinstance(self._draws, RegressionDraws):
            rows = columns_of(self._draws.problem).extents(columns)
        else:
            raise ValueError(
                f"wtgs does not know the columns' sd in a model written by hand on the "
                f"{self.route} route. Give per= numbers."
            )
        return list(map(Extent.from_row, rows))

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
        parents = self._draws.problem.parents if isinstance(self._draws, RegressionDraws) else None
        return selection.select(self.pip, self._eligible, self.names, threshold, fdr, parents)

    def top_models(self, count: int = 10) -> list[selection.Model]:
        """The most probable combinations of covariates."""
        return selection.top_models(self._draws.index, self._weight, self.names, count)

    def credible_sets(self, coverage: float = 0.95, purity: float = 0.5) -> list[sets.CredibleSet]:
        """Disjoint sets that each hold an included covariate with probability `coverage` or more.

        Any two members of a set have an absolute correlation of at least `purity`. The sets are
        in the order of their highest PIPs.
        """
        if self._findings is not None:
            if (coverage, purity) != (0.95, 0.5):
                raise needs_rows("Another coverage or purity than the default")
            return list(self._findings.sets)
        return sets.credible_sets(
            self._draws,
            self._weight,
            self._inclusion,
            self._design,
            self._eligible,
            self.names,
            coverage,
            purity,
            len(self._runs),
        )

    def log_bayes_factors(self, coverage: float = 0.95, purity: float = 0.5) -> np.ndarray:
        """(signals, P): each marker's evidence for carrying each signal, from summary statistics.

        A row goes with one of `credible_sets`. It holds the natural log of the Bayes factor of each
        marker against none, given the other signals and free of the marker's prior odds, as
        ``coloc.bf_bf`` takes it.
        """
        if obstacle := bayes_factors.obstacle(self._draws, len(self._runs)):
            raise ValueError(obstacle)
        found = self.credible_sets(coverage, purity)
        if self._findings is not None:
            return np.array(self._findings.log_bayes_factors)
        return bayes_factors.log_bayes_factors(self._draws, self._weight, found)

    @property
    def discordant(self) -> dict[str, str]:
        """The markers whose z-scores contradicted their neighbours', by name.

        Each is "flipped" if it was fitted with the other sign, or "dropped" if it was left out.
        It is empty unless the fit was to summary statistics.
        """
        return {k: x for run in self._runs for k, x in study.discordant(run._draws).items()}

    def predict(self, /, *args: Any, **kwargs: Any) -> Prediction:
        """Predict for the model's own arguments; with none, for the rows of the run.

        A frame's columns are matched by name. An offset, totals or strata that the fit had must be
        given. A Cox model gives a `SurvivalPrediction`.
        """
        self._read_model()
        prediction = self._view.predict(args, kwargs)
        frames = (x for x in (*args, *kwargs.values()) if is_instance(x, "pandas", "DataFrame"))
        prediction._index = next((frame.index for frame in frames), None)
        return prediction

    def resample(self, num_draws: int | None = None, *, seed: int | None = 0) -> dict[str, Any]:
        """Equally weighted draws of the model's sites, for the framework's `Predictive`.

        They are the framework's arrays, and by default as many as the run has.
        """
        if lost := [k for run in self._runs if run._findings for k in run._findings.lost_sites]:
            raise needs_rows(f"Resampling the site {lost[0]!r}, which has a value for each row,")
        self._read_model()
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
        a large compact run those of highest PIP that fit in 20 million cells. `log_likelihood`
        adds the pointwise one, which a Cox model lacks. It needs the `arviz` extra.
        """
        columns = None if covariates is None else self._columns(covariates)
        self._read_model()
        return export.to_arviz(
            self._draws, self._view, self._weight, self.pip, columns, log_likelihood, seed
        )

    def to_frame(self, prob: float = 0.95) -> Any:
        """A pandas frame with a row a covariate, in column order. It needs the `pandas` extra.

        It is indexed by name, and has the columns `pip`, `pip_mcse`, `mean`, `sd`, `lower`,
        `upper`, `pip_ess` and `pip_rhat`.
        """
        pd = optional("pandas", "pandas")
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
        return table.as_text(self, self._context, max_rows)

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the results to exactly `path`, for `wtgs.load`; with `data`, the fitted rows too.

        The file holds plain arrays. If saving fails, a file that was there is left as it was.
        """
        if not isinstance(data, bool | np.bool_):
            raise ValueError(f"data must be True or False, not a {type(data).__name__}.")
        archive.write(Path(path), *self._stored(data))

    def _stored(self, data: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        self._read_model()
        draws, findings = self._draws, self._findings
        if findings is not None and data:
            raise ValueError(
                "data=True needs the fitted rows, and this summary was loaded from a file without "
                "them. Save the run's own summary."
            )
        if findings is None and not data:
            view, defaults, extents = self._view, None, None
            if isinstance(draws, RegressionDraws):
                defaults = RowDefaults.of(draws.problem) if draws.helper else None
                extents = columns_of(draws.problem).extents(np.arange(draws.problem.num_covariates))
            found, evidence = self.credible_sets(), None
            if not bayes_factors.obstacle(draws):
                evidence = bayes_factors.log_bayes_factors(draws, self._weight, found)
            draws, lost = strip(draws)
            findings = Findings(
                view.title,
                view.notes,
                view.blank,
                self.pip_mcse,
                found,
                view.scalars(),
                lost,
                defaults,
                extents,
                view.baseline if isinstance(view, Survival) else None,
                evidence,
            )
        return storage.parts(draws, self.warnings, findings)

    def __reduce__(self) -> tuple[Any, ...]:
        origin = self._unread or pickles.plain_origin(self._draws)
        state = pickles.state(self._draws, self.warnings, self._findings, origin)
        return restore, (state, self.pip_mcse, origin)

    def _read_model(self) -> None:
        """That can take seconds, which most uses of an unpickled summary need not pay."""
        if self._unread is not None:
            self._draws = pickles.collect_again(self._unread, self._draws)
            self._view, self._unread = view_of(self._draws, self._weight), None

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return table.as_html(self, self._context, 15)

    @property
    def _context(self) -> Context:
        return Context(self._view.title, self._view.notes, self._draws.structure.counts)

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


def restore(state: dict[str, Any], mcse: np.ndarray, origin: dict[str, Any] | None) -> Summary:
    summary = Summary(*pickles.opened(state), mcse)
    summary._unread = origin
    return summary


restore.__module__, restore.__qualname__ = "wtgs", "_restore"
