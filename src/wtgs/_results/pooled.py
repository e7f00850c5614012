"""One summary from those of several imputed data sets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wtgs._problem import Extent
from wtgs._results import estimates, mixture, sets, storage
from wtgs._results.design import Averaged
from wtgs._results.diagnostics import listing
from wtgs._results.marginal import Marginal
from wtgs._results.prediction import Prediction
from wtgs._results.summary import Summary
from wtgs._results.survival_prediction import SurvivalPrediction
from wtgs._results.terms import coding_of
from wtgs._results.without_rows import needs_rows
from wtgs._run.draws import ModelDraws, PipBatches, RegressionDraws

Arrays = dict[str, np.ndarray]
_NOTABLE = 0.025
"""An error of a PIP."""


def pool(summaries: Iterable[Summary]) -> "PooledSummary":
    """Pool the summaries of one model on several imputations of one data set.

    The posterior is the equal mixture of theirs. The runs must be independent and alike in their
    numbers of chains and draws, as those of `wtgs.fit_many` are. Raises `ValueError` for summaries
    that do not match.
    """
    if isinstance(summaries, Summary | Mapping) or not isinstance(summaries, Iterable):
        raise TypeError(f"pool takes a list of summaries, not a {type(summaries).__name__}.")
    parts = tuple(summaries)
    for k, part in enumerate(parts):
        if isinstance(part, PooledSummary):
            raise ValueError(f"Summary {k} is pooled already. Pool its .imputations with the rest.")
        if not isinstance(part, Summary):
            raise TypeError(f"Item {k} is a {type(part).__name__}. Pool wtgs.summarize(mcmc).")
    if len(parts) < 2:
        raise ValueError(f"pool needs two summaries or more, but was given {len(parts)}.")
    _check_alike(parts)
    return PooledSummary(parts)


def _traits(summary: Summary, with_rows: bool) -> dict[str, Any]:
    """What imputations must share, each under its name in an error."""
    draws, coding = summary._draws, coding_of(summary._draws)
    problem = draws.problem if isinstance(draws, RegressionDraws) else None
    helper = problem if isinstance(draws, RegressionDraws) and draws.helper else None
    observed = draws.observed if with_rows and isinstance(draws, ModelDraws) else {}
    structure, batches = draws.structure, isinstance(draws.pip, PipBatches)
    return {
        "likelihood or number of rows": summary._view.title.rstrip(":, "),
        "observed sites": tuple((name, y.shape) for name, y in observed.items()),
        "formula": coding and coding.formula and coding.formula.text,
        "levels of a category": coding.levels if coding else (),
        "levels of a random intercept": tuple(
            (term.name, level)
            for term in (coding.random if coding else ())
            for level in term.levels
        ),
        "covariates": structure.names,
        "coefficients": structure.coefficient_names,
        "groups": tuple(structure.owner.tolist()),
        "classes of y": problem and problem.classes,
        "prior on inclusion": problem and problem.inclusion_prior,
        "heredity= option": bool(problem and problem.parents is not None),
        "covariates that are free": tuple(structure.optional.tolist()),
        "prior odds of inclusion": helper and tuple(helper.inclusion_logit.tolist()),
        "parameters": tuple(sorted(summary.parameters)),
        "numbers of chains and draws": (f"{summary.num_chains} × {summary.num_draws}",),
        "superchains": draws.subchains,
        "compact= option": batches,
        "PIPs that were kept": draws.pip is not None and np.shape(draws.pip[0])[:2],
        "sites that were not kept": draws.missing,
    }


def _check_alike(parts: Sequence[Summary]) -> None:
    with_rows = all(part._findings is None for part in parts)
    first, seen = _traits(parts[0], with_rows), dict[bytes, int]()
    for k, part in enumerate(parts):
        for name, theirs in _traits(part, with_rows).items():
            if (ours := first[name]) == theirs:
                continue
            if isinstance(ours, tuple) and isinstance(theirs, tuple):
                pairs = zip((*ours, "nothing"), (*theirs, "nothing"), strict=False)
                ours, theirs = next(pair for pair in pairs if pair[0] != pair[1])
            raise ValueError(
                f"Summaries 0 and {k} differ in the {name}: {ours!r} against {theirs!r}. Fit one "
                "model, with the same options, to imputations with the same rows and columns."
            )
        content = part._draws.value.tobytes()
        if part._draws.value.any() and (twin := seen.setdefault(content, k)) != k:
            raise ValueError(
                f"Summaries {twin} and {k} have the same draws. Fit each imputation once, with a "
                "seed of its own."
            )


class _Mixed:
    """The `Reported` of a pooled summary."""

    def __init__(self, parts: Sequence[Summary], notes: list[str]) -> None:
        self._parts = parts
        self.title = f"{len(parts)} imputations pooled. {parts[0]._view.title}"
        self.notes = [*parts[0]._view.notes, *notes]
        self.blank = np.logical_and.reduce([part._view.blank for part in parts])

    def scalars(self) -> tuple[Arrays, Arrays]:
        return {}, {}  # each imputation has its own

    def predict(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Prediction:
        runs = [part.predict(*args, **kwargs) for part in self._parts]
        hazards = [x for run in runs if isinstance(run, SurvivalPrediction) for x in run._runs]
        return SurvivalPrediction(hazards) if hazards else mixture.MixedPrediction(runs)

    def data(self, picks: np.ndarray | None) -> tuple[Arrays, Arrays, Arrays]:
        return {}, {}, {}  # likewise


class PooledSummary(Summary):
    """A `Summary` of the equal mixture of several imputations' posteriors, from `wtgs.pool`.

    Its chains are those of each imputation in turn. Monte Carlo errors are the sampler's, for
    these imputations. An R-hat is the worst of theirs, and `warnings` has all of theirs.
    """

    imputations: tuple[Summary, ...]
    """Each one's own summary."""
    pip_imputation_se: np.ndarray
    """The standard error of `pip` as an estimate for infinitely many imputations, from the spread
    of their PIPs. It includes the sampler's error."""

    def __init__(
        self, parts: tuple[Summary, ...], _sets: list[sets.CredibleSet] | None = None
    ) -> None:
        self.imputations, self._sets, self._findings, self._joined = parts, _sets, None, False
        first, count = parts[0], len(parts)
        self._draws = draws = mixture.joined([part._draws for part in parts], sites=False)
        self._weight = weight = np.concatenate([part._weight for part in parts]) / count
        self.num_chains, self.num_draws = count * first.num_chains, first.num_draws
        self.names, self.route, self.route_advice = first.names, first.route, first.route_advice

        self._set_inclusion(mixture.inclusion([part._inclusion for part in parts], weight.size))
        spread = np.std([part.pip for part in parts], axis=0, ddof=1)
        self.pip_imputation_se = np.maximum(spread / count**0.5, self.pip_mcse)
        self._view = _Mixed(parts, self._notes(spread / count**0.5))
        self._eligible = draws.structure.optional & ~self._view.blank
        self._set_moments(estimates.Visits.of(draws, weight, count))
        self._set_parameters(
            {
                k: mixture.marginal([x.parameters[k] for x in parts], weight)
                for k in first.parameters
            },
            first._roles,
        )
        self.omega_acceptance = np.concatenate([part.omega_acceptance for part in parts])

        by_message: dict[str, list[str]] = {}
        for k, part in enumerate(parts):
            for message in part.warnings:
                by_message.setdefault(message, []).append(str(k))
        self.warnings = tuple(
            f"Imputation {listing(ks)}: {text}" for text, ks in by_message.items()
        )

    def _notes(self, error: np.ndarray) -> list[str]:
        notes = []
        if (notable := (error > _NOTABLE) & (error > 2 * self.pip_mcse)).any():
            worst = np.flatnonzero(notable)[np.argsort(-error[notable])]
            items = [f"{self.names[j]} (± {error[j]:.2f})" for j in worst]
            notes.append(
                f"The imputations differ on the PIP of {listing(items)}. More imputations would "
                "narrow that, and longer chains would not."
            )
        if not self._coded_alike:
            notes.append(
                "The formula took other knots, means or scales from each imputation, so its "
                "coefficients differ a little in meaning. predict and effect allow for that."
            )
        return notes

    @property
    def _coded_alike(self) -> bool:
        codings = (coding_of(part._draws) for part in self.imputations)
        return len({coding and coding.formula for coding in codings}) == 1

    @property
    def _runs(self) -> tuple[Summary, ...]:
        return self.imputations

    def _extents(self, columns: np.ndarray) -> list[Extent]:
        each = (part._extents(columns) for part in self.imputations)
        return [Extent.common(extents) for extents in zip(*each, strict=True)]

    def credible_sets(self, coverage: float = 0.95, purity: float = 0.5) -> list[sets.CredibleSet]:
        """As for one run, with each correlation averaged over the imputations."""
        if self._sets is not None and (coverage, purity) == (0.95, 0.5):
            return list(self._sets)
        if any(part._findings is not None for part in self.imputations):
            raise needs_rows("Finding credible sets over imputations")
        self._design = Averaged([part._design for part in self.imputations])
        return super().credible_sets(coverage, purity)

    def random_intercepts(self, group: str) -> dict[str, Marginal]:
        """As for one run."""
        each = [part.random_intercepts(group) for part in self.imputations]
        return {k: mixture.marginal([run[k] for run in each], self._weight) for k in each[0]}

    def resample(self, num_draws: int | None = None, *, seed: int | None = 0) -> dict[str, Any]:
        """As for one run, with an equal share of the draws from each imputation."""
        if not self._coded_alike:
            raise ValueError(
                "The formula took other knots, means or scales from each imputation, so Predictive "
                "cannot use their draws together. Use predict, or resample each of .imputations."
            )
        return super().resample(num_draws, seed=seed)

    def _stored(self, data: bool) -> tuple[dict[str, Any], Arrays]:
        headers, arrays = [], Arrays()
        for k, part in enumerate(self.imputations):
            header, own = part._stored(data)
            headers.append(header)
            arrays |= {f"{k}/{name}": array for name, array in own.items()}
        found = self._sets
        if not data and all(part._findings is None for part in self.imputations):
            found = self.credible_sets()
        return {"imputations": headers, "sets": found and storage.plain_sets(found)}, arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledSummary, (self.imputations, self._sets)

    def _read_model(self) -> None:
        """And join the sites, which only `resample` and ArviZ need."""
        if not self._joined:
            for part in self.imputations:
                part._read_model()
            self._draws = mixture.joined([part._draws for part in self.imputations], sites=True)
            self._joined = True


def from_parts(header: Mapping[str, Any], arrays: Arrays) -> PooledSummary:
    parts = []
    for k, own in enumerate(header["imputations"]):
        start = f"{k}/"
        chosen = {name[len(start) :]: x for name, x in arrays.items() if name.startswith(start)}
        parts.append(Summary(*storage.from_parts(own, chosen)))
    return PooledSummary(tuple(parts), header["sets"] and storage.sets_from_plain(header["sets"]))
