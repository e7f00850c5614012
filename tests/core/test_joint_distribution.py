"""Geweke's test: if steps alternate with fresh data from the model, the prior must come out."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit

from tests.core import build
from wtgs._core import blocks, exchange, focus, gram, ladder, sampler, surrogate
from wtgs._core import scale_prior as _scale_prior
from wtgs._core.position import Conditions, Position
from wtgs._core.target import CutpointPrior, Target
from wtgs._families.likelihood import Quadratic
from wtgs._families.risk_sets import TIME
from wtgs._problem import AncillarySite
from wtgs._run.data import lay_out
from wtgs._run.start import start

STEPS, BATCHES = 4000, 40
BROAD = np.array([[0.1], [0.05]])
SLAB_MEAN, SLAB_SD, INTERCEPT_SD, DISPERSION = 0.3, 0.8, 0.7, (0.5, 0.6)
LEARNED = 0.6, 0.9
LOG_SD = -0.5, 0.6
CUTPOINTS = CutpointPrior((0.1, 0.5, 0.3, 0.1), 3.0)


def random_effects(problem, position):
    """Each term's sd and intercepts."""
    ends = np.cumsum([site.size for site in problem.ancillary])
    parts = np.split(position.ancillary, ends[:-1])[len(problem.family_sites) :]
    return list(zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True))


def random_errors(problem, position):
    for sd, intercepts in random_effects(problem, position):
        s, z = (np.log(sd[0]) - LOG_SD[0]) / LOG_SD[1], intercepts / sd
        yield from (s, s * s - 1, z.mean(), (z * z).mean() - 1, z.mean() * position.intercept)


def respond(rng, problem, position):
    if problem.family == "multinomial":
        odds = problem.offset + position.ancillary + problem.X @ position.beta.reshape(-1, 2)
        return (np.pad(odds, ((0, 0), (1, 0))) + rng.gumbel(size=(len(odds), 3))).argmax(1)
    predictor = problem.offset + (position.intercept or 0.0) + problem.X @ position.beta
    for k, (_, values) in enumerate(random_effects(problem, position) if problem.coding else ()):
        predictor += values[problem.level_index[:, k]]
    if problem.family == "cox":  # times, whose ranks in each stratum have the partial likelihood
        return rng.exponential(np.exp(-predictor))
    if problem.family == "binomial":
        return rng.binomial(problem.total_count.astype(int), expit(predictor))
    if problem.family == "ordinal":
        return np.searchsorted(position.ancillary[:4] + position.intercept, rng.logistic(predictor))
    if problem.family == "poisson":
        return rng.poisson(np.exp(predictor))
    scale = np.exp(position.log_dispersion + problem.log_dispersion)
    if problem.family == "normal":
        return rng.normal(predictor, scale)
    mean = np.exp(predictor) * (scale if problem.logit_link else 1)
    return rng.poisson(rng.gamma(scale, mean / scale))


def cutpoint_errors(position):
    """Of their range, which is exponential, and of the inner ones, which are uniform within it."""
    cutpoints = position.ancillary[:4] + position.intercept
    width = np.ptp(cutpoints)
    uniform, shares = -np.expm1(-width / CUTPOINTS.mean_range), np.diff(cutpoints) / width
    assert abs(cutpoints @ CUTPOINTS.weights) < 1e-9
    return [uniform - 1 / 2, uniform**2 - 1 / 3, *shares - 1 / 3, shares @ shares - 1 / 2]


def eager_step(target, rng, chain):
    # Empty conditions make a step forget an omega that was drawn for the last data.
    chain, info = sampler.step(target, rng, chain, Conditions())
    return chain, sampler.report(target, chain, info, np.float64)


def compiled_step(config):
    """The same on the JAX back end, which has its own random numbers and kernels."""
    import jax

    from wtgs._backend.jax.backend import JaxBackend

    def plain(tree):
        """With types that stay the same from step to step."""
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(lambda x: x.astype(np.int64) if x.dtype == bool else x, arrays)

    @jax.jit
    def advance(key, data, chain):
        return eager_step(Target(JaxBackend(), config, data), key, chain)

    def step(target, rng, chain):
        with jax.enable_x64(True):
            return plain(
                advance(rng.integers(2**64, dtype=np.uint64), *plain((target.data, chain)))
            )

    return step


def worst_z_score(
    family,
    P=3,
    rungs=(),
    focused=0,
    attended=False,
    exchanges=(),
    options=None,
    config=None,
    N=4,
    group_sizes=(1,),
    correlated=False,
    compiled=False,
    by_gram=False,
    learned=False,
    levels=(),
    steps=STEPS,
    **fields,
):
    """`group_sizes` are repeated to fill the P columns."""
    rng = np.random.default_rng(0)
    X = 0.6 * rng.normal(size=(N, P)) + 0.4 * rng.normal(size=(N, 1))
    dispersed, owner = family in ("normal", "negative_binomial"), np.arange(P)
    if group_sizes != (1,):
        owner = np.repeat(np.arange(P), np.resize(group_sizes, P))[:P]
        fields |= {"groups": owner, "group_names": tuple(map(str, np.unique(owner)))}
    precision = SLAB_SD**-2 * np.eye(P)
    if correlated:
        precision += 3 * (owner[:, None] == owner)
        fields["slab_precision"] = sparse.csc_array(precision)
    if "g" in fields:
        fields["center"] = X.mean(axis=0)
        precision = N * np.cov(X.T, bias=True) / fields["g"]
    slab_mean = 0.0 if correlated or learned or "g" in fields else SLAB_MEAN
    if learned:
        fields["slab_prior"] = _scale_prior.log_normal(*LEARNED)
    if dispersed:
        fields["dispersion_prior"] = _scale_prior.log_normal(*DISPERSION)
        fields["log_dispersion"] = np.zeros(N) if "g" in fields else np.linspace(-0.3, 0.3, N)
    if family == "ordinal":
        site = AncillarySite("cutpoints", tuple("abcd"), "ordered")
        fields |= {"cutpoint_prior": CUTPOINTS, "ancillary": (site,)}
    if family == "multinomial":
        slab_mean, fields["classes"] = 0.0, tuple("abc")
    h = min(0.4, 1.5 / (owner[-1] + 1))
    marginal = np.full(owner[-1] + 1, h)
    if "parents" in fields:
        h, degrees = 0.6, 1 + (fields["parents"] >= 0).sum(axis=1)
        shared = fields.get("inclusion_prior")
        marginal = np.array([stats.beta(*shared).moment(k) if shared else h**k for k in degrees])
    problem = build.problem(
        family,
        X,
        np.zeros(N),
        offset=0.3 * rng.normal(size=(N, 2) if family == "multinomial" else N),
        inclusion_logit=np.full(P, np.log(h / (1 - h))),
        prior_mean=np.full(P, slab_mean),
        prior_precision=np.full(P, SLAB_SD**-2),
        intercept_precision=INTERCEPT_SD**-2,
        **fields,
    )
    if family == "cox":
        table = np.column_stack([np.full(N, -np.inf), np.arange(N), np.arange(N) % 2])
        survival = {"y": np.ones(N), "follow_up": table, "center": X.mean(axis=0)}
        problem = dataclasses.replace(problem, intercept_precision=None, **survival)
    if levels:
        problem = build.with_random(problem, np.arange(N)[:, None] % levels, levels)
        problem = dataclasses.replace(problem, sd_prior=_scale_prior.log_normal(*LOG_SD))
    moves = {"rounds": 1, "has_pairs": attended, "has_exchanges": bool(exchanges)}
    target = build.target(problem, moves | (config or {}), **options or {})
    target = target._replace(data=target.data._replace(exchanges=exchange.table(exchanges)))
    if by_gram:
        target = target._replace(
            data=target.data._replace(gram=gram.gram_of(target.bk, target.data))
        )
    chain = start(target, rng, 0, Position())
    chain = chain._replace(pace=chain.pace._replace(duration=1.0, rung_rounds=len(rungs)))
    if not problem.traits.augmented:  # one fitted to the first y would seldom propose the tails
        broad = Quadratic(*BROAD * np.ones_like(chain.tuning.center))
        chain = chain._replace(tuning=chain.tuning._replace(surrogate=broad))
    if rungs:  # unequal weights, which must not matter
        chain = chain._replace(pace=chain.pace._replace(rung_weights=np.array(rungs, float)))
    if focused:  # under a surrogate fitted to nothing
        ids = np.resize(np.arange(P + 2), focus.SIZE)
        chain = chain._replace(focus=chain.focus._replace(ids=ids, count=focused))

    favoured = rungs and chain.favour is not None
    if attended or favoured:  # the first step's scan would replace both
        with np.errstate(all="ignore"):
            chain = sampler.step(target, rng, chain)[0]
    if favoured:
        favour = np.pad(np.resize(np.float32([3, 2, 3, *[-3] * 27]), P), 1)
        chain = chain._replace(favour=favour, pace=chain.pace._replace(duration=0.3))
    if attended:
        chain = chain._replace(attention=np.resize(np.float32([1, 1, 0.3, 0, 0, 0]), P + 2))

    records, step = [], compiled_step(target.config) if compiled else eager_step
    for _ in range(steps):
        with np.errstate(all="ignore"):
            chain, draw = step(target, rng, chain)
        at = draw.position
        if family == "multinomial":  # neither of these classes is the baseline
            at = at._replace(beta=at.beta[1::2] - at.beta[::2], intercept=np.diff(at.ancillary)[0])
        deviation = at.gamma[owner] * (at.beta - slab_mean)
        if "g" in fields and family == "normal":
            deviation /= np.exp(at.log_dispersion)
        s = (at.log_slab - LEARNED[0]) / LEARNED[1] if learned else None
        if learned:
            deviation *= np.exp((-0.5 if "g" in fields else 0.5) * at.log_slab)
        shift = 0 if problem.center is None else problem.center @ at.beta
        intercept = None if at.intercept is None else (at.intercept + shift) / INTERCEPT_SD
        t = (at.log_dispersion - DISPERSION[0]) / DISPERSION[1] if dispersed else None
        records.append(
            [
                at.gamma.mean() - marginal.mean(),
                draw.pip.mean() - marginal.mean(),
                draw.pip[:3].mean() - marginal[:3].mean(),
                *(draw.pip - marginal if "parents" in fields else []),
                deviation.sum(),
                deviation @ precision @ deviation - at.gamma[owner].sum(),
                *([] if intercept is None else [intercept, intercept**2 - 1]),
                *([] if t is None else [t, t * t - 1]),
                *([] if s is None else [s, s * s - 1, s * (at.gamma.mean() - marginal.mean())]),
                *(random_errors(problem, at) if levels else []),
                *(cutpoint_errors(at) if family == "ordinal" else []),
                *([] if at.inclusion_prob is None else [at.inclusion_prob - h]),
            ]
        )
        y = respond(rng, problem, draw.position).astype(float)
        if family == "cox":
            table[:, TIME], y = y, problem.y
        problem = dataclasses.replace(problem, y=y)
        response = lay_out(problem, None).response
        target = target._replace(data=target.data._replace(response=response))
        if target.data.gram is not None:
            data = target.data._replace(gram=None)
            target = target._replace(data=data._replace(gram=gram.gram_of(target.bk, data)))
    means = np.reshape(records, (BATCHES, steps // BATCHES, -1)).mean(axis=1)
    return np.abs(means.mean(axis=0) / means.std(axis=0, ddof=1) * np.sqrt(BATCHES)).max()


TOTALS = {"total_count": np.array([1.0, 3, 0, 5])}
BLOCKS = {"P": 30, "options": {"block_size": 14}}
FAVOURITES = BLOCKS | {"rungs": (0, -1, -1, -0.5)}
PASSES = {"config": {"in_passes": True, "block_size": 4}}
EXCHANGES = {"exchanges": [((1, 2), (3,)), ((1, 2, 3), ()), ((1, 3), ()), ((2,), (3,))]}
GROUPS = {"P": 6, "group_sizes": (2, 1, 3), "correlated": True}
GROUPS_IN_BLOCKS = GROUPS | {"P": 40, "config": {"block_size": 28, "num_slots": 24}}
GROUP_EXCHANGES = {"exchanges": [((1,), (4,)), ((1, 3), ())]}
STACKED = {"exchanges": [((3,), (5,)), ((3, 7), ())], "center": np.array([0.5, -1, 0])}
G_PRIOR = {"N": 8, "g": 3.0}
# Of a, b, a:b, a:c, c, and a term that needs the first three. The Beta prior has the mean 0.6.
PARENTS = np.array([[-1] * 3, [-1] * 3, [0, 1, -1], [0, 4, -1], [-1] * 3, [0, 1, 2]])
HEREDITY = {"P": 6, "parents": PARENTS, "inclusion_prior": (3.0, 2.0)}
SETTINGS = {
    "heredity": ("normal", HEREDITY | {"exchanges": [((2,), (5,)), ((1, 2, 3), ())]}),
    "heredity on the ladder": ("binomial", HEREDITY | {"rungs": (0, -1, -2, -3), "focused": 8}),
    "groups on the ladder": ("binomial", GROUPS | GROUP_EXCHANGES | {"rungs": (0, -1, -2, -3)}),
    "groups in blocks": ("normal", GROUPS_IN_BLOCKS | {"inclusion_prior": (3.0, 37.0)}),
    "groups in focus": ("negative_binomial", GROUPS | GROUP_EXCHANGES | {"focused": 8}),
    "groups in passes": ("normal", GROUPS | {"config": {"in_passes": True, "block_size": 6}}),
    "groups by their products": ("normal", GROUPS | {"config": {"num_slots": 48}}),
    "groups by a Gram matrix": ("normal", GROUPS_IN_BLOCKS | {"N": 6, "by_gram": True}),
    "a g-prior by a Gram matrix": ("normal", G_PRIOR | EXCHANGES | {"by_gram": True}),
    "multinomial in passes": (
        "multinomial",
        STACKED | {"learned": True, "config": {"in_passes": True, "block_size": 6}},
    ),
    "multinomial under a g-prior": ("multinomial", G_PRIOR | {"learned": True}),
    "ordinal on the ladder": ("ordinal", EXCHANGES | {"rungs": (0, -1, -2, -3)}),
    "random intercepts": ("normal", EXCHANGES | {"levels": (2,), "learned": True}),
    "random intercepts for counts": ("poisson", GROUPS | GROUP_EXCHANGES | {"levels": (3, 2)}),
    "ordinal with random intercepts": (
        "ordinal",
        BLOCKS | {"levels": (2,), "rungs": (0, -2, -3, -4), "focused": 3},
    ),
    "ordinal in passes": ("ordinal", PASSES),
    "cox in groups": ("cox", GROUPS | GROUP_EXCHANGES | {"N": 8, "learned": True}),
    "cox in passes": ("cox", PASSES | {"N": 8}),
    "poisson in groups": ("poisson", GROUPS | GROUP_EXCHANGES),
    "poisson in blocks": ("poisson", BLOCKS),
    "poisson in passes": ("poisson", PASSES),
    "poisson under a g-prior": ("poisson", G_PRIOR),
    "normal under a g-prior": ("normal", G_PRIOR | EXCHANGES),
    "groups under a g-prior": ("binomial", G_PRIOR | {"P": 4, "group_sizes": (2, 1), "focused": 8}),
    "exchanges on the ladder": ("binomial", EXCHANGES | {"rungs": (0, -1, -2, -3)}),
    "exchanges beside Metropolis": (
        "negative_binomial",
        EXCHANGES | {"options": {"omega_update": "metropolis", "nu_step": 0.8}},
    ),
    "exchanges in passes": ("normal", PASSES | EXCHANGES | {"options": {"lasting": True}}),
    "counts in passes": ("negative_binomial", PASSES | EXCHANGES | {"logit_link": True}),
    "normal in passes": ("normal", PASSES | {"inclusion_prior": (2.0, 3.0)}),
    "normal in passes by its Gram matrix": ("normal", PASSES | {"options": {"lasting": True}}),
    "logistic on the ladder": ("binomial", {"rungs": (0, -1, -2, -3)}),
    "on a ladder whose last rung is a trap": ("binomial", {"rungs": (0, -1, -2, 1e6)}),
    "counts on the ladder": ("negative_binomial", {"rungs": (0, -1, -2, -3), "logit_link": True}),
    "on a ladder with favourites": ("binomial", FAVOURITES),
    "binomial in blocks": ("binomial", TOTALS | BLOCKS),
    "with attention to pairs": ("binomial", TOTALS | BLOCKS | {"attended": True}),
    "in focus in blocks": ("binomial", TOTALS | BLOCKS | {"focused": 8}),
    "negative binomial": ("negative_binomial", {"center": np.array([0.5, -1, 0]), "focused": 5}),
    "by logits": ("negative_binomial", {"logit_link": True}),
    "metropolis": (
        "negative_binomial",
        {"options": {"omega_update": "metropolis", "nu_step": 0.8}},
    ),
    "normal with a Beta prior": ("normal", {"inclusion_prior": (2.0, 3.0)}),
}
LEARNING = {
    f"{name}, with a learned slab": (SETTINGS[name][0], SETTINGS[name][1] | {"learned": True})
    for name in (
        "a g-prior by a Gram matrix",
        "exchanges in passes",
        "exchanges on the ladder",
        "groups on the ladder",
        "poisson under a g-prior",
        "groups in blocks",
        "counts in passes",
        "poisson in passes",
        "negative binomial",
        "metropolis",
    )
}
LEARNING["groups on the ladder, with a learned slab"][1]["steps"] = 3 * STEPS
SETTINGS |= LEARNING
# Each of their moves is also in a quick setting.
SLOW = "normal in passes", "logistic on the ladder", "binomial in blocks", "by logits"
SLOW += "groups in focus", "groups in passes", "groups by their products", "poisson in blocks"
SLOW += "poisson under a g-prior", "groups on the ladder", "groups under a g-prior"
SLOW += "random intercepts for counts", "ordinal with random intercepts"
SLOW += "ordinal on the ladder", "ordinal in passes", "cox in groups", "cox in passes"
SLOW += "multinomial in passes", "multinomial under a g-prior"
SLOW += ("heredity on the ladder",)
SLOW += tuple(LEARNING)[2:]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in SETTINGS],
)
def test_the_prior_comes_out(name, monkeypatch):
    monkeypatch.setattr(ladder, "PATIENCE", 1000)
    family, fields = SETTINGS[name]
    assert worst_z_score(family, **fields) < 4


COMPILED = ("groups under a g-prior",)
SLOW_COMPILED = "poisson in groups", "counts in passes", "groups on the ladder", "metropolis"


@pytest.mark.parametrize(
    "name", [*COMPILED, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_COMPILED)]
)
def test_the_prior_comes_out_of_the_compiled_sampler(name, monkeypatch):
    monkeypatch.setattr(ladder, "PATIENCE", 1000)
    family, fields = SETTINGS[name]
    assert worst_z_score(family, compiled=True, **fields) < 4


def test_a_broken_sampler_is_caught(monkeypatch):
    choose = blocks.choose

    def without_the_boost(*args):
        block, overflow = choose(*args)
        return block._replace(log_boost=block.log_boost * (1 if overflow else 0.8)), overflow

    monkeypatch.setattr(blocks, "choose", without_the_boost)
    assert worst_z_score("normal", **BLOCKS) > 4


@pytest.mark.slow
def test_sweeps_that_go_untested_are_caught(monkeypatch):
    monkeypatch.setattr(surrogate, "acceptance_probability", lambda *args: 1.0)
    assert worst_z_score("poisson") > 4


@pytest.mark.slow
def test_favours_that_the_ladder_ignores_are_caught(monkeypatch):
    move = ladder.move
    monkeypatch.setattr(ladder, "move", lambda *args: move(*args[:-1], 0 * args[-1]))
    assert worst_z_score("binomial", **FAVOURITES) > 4
