"""What no run at a random point shows is found in the model's data flow."""

import numpy as np
import pytest

from tests.frameworks import framework
from tests.reading.parts import (
    BINARY,
    COUNTS,
    GROUP,
    REAL,
    N,
    linear,
    logistic,
    observe,
    reading,
    selection,
)
from tests.routes.test_forms import route_of

WIDTH = 24
X = np.random.default_rng(0).normal(size=(N, WIDTH)).astype(np.float32)
CHOSEN = (np.arange(WIDTH) % 3 == 0).astype(np.float32)


def cases(names, adapted):
    """The rules are shared, so by default NumPyro repeats those that try its own graph."""
    slow = [pytest.mark.slow]
    return [("pyro", name) for name in names] + [
        pytest.param("numpyro", name, marks=[] if name in adapted else slow) for name in names
    ]


def _hidden(fw):
    """Each differs from a plain regression at one model in millions, or very far out."""
    dist, sample, xp, x = fw.dist, fw.sample, fw.xp, fw.array(X)

    def rare(on):
        return (on * fw.array(CHOSEN) + (1 - on) * fw.array(1 - CHOSEN)).prod()

    def model(term=None, predictor=None, noise=None, slab=None, centre=None, y=None):
        def run():
            on = sample("on", dist.Bernoulli(0.25).expand([WIDTH]))
            w = sample("w", dist.Normal(0.0, slab(on) if slab else 2.0).expand([WIDTH]))
            eta = sample("bias", dist.Normal(centre(on) if centre else 0.0, 5.0)) + x @ (on * w)
            if term:
                term(on, w)
            fn = dist.Normal(predictor(eta, on) if predictor else eta, noise(on) if noise else 1.0)
            sample("y", fn, obs=fw.array(REAL) + (y(on) if y else 0))

        return run

    def factor(value):
        return model(term=lambda on, w: fw.ppl.factor("rule", value(on, w)))

    def under(handler):
        def run():
            on, w = selection(fw, WIDTH)
            with handler(on):
                logistic(fw, x @ (on * w))

        return run

    def counts(link):
        return lambda: observe(fw, fw.negative_binomial(link(linear(fw, X)), 2.0), COUNTS)

    def chances(link):
        return lambda: observe(fw, dist.Bernoulli(probs=link(linear(fw, X))), BINARY)

    def rows_change_far_out():
        on, w = selection(fw, WIDTH)
        far = sample("s", dist.HalfNormal(1.0)) * fw.array(1.0 + GROUP) > 1e6
        logistic(fw, (1 + far) * (x @ (on * w)))

    rule, line = "'rule' has a log density that may", "'y' has a .* may not be linear"
    return {
        "factor": (factor(lambda on, w: -1e3 * rare(on)), rule),
        "hard rule": (factor(lambda on, w: xp.where(rare(on) > 0, -np.inf, 0.0)), rule),
        "far coefficient": (factor(lambda on, w: -1e3 * (w[0] > 1e9)), rule),
        "response": (
            model(lambda on, w: sample("rule", dist.Normal(rare(on), 1.0), obs=x[0, 0])),
            rule,
        ),
        "child": (model(lambda on, w: sample("rule", dist.Normal(rare(on), 1.0))), rule),
        "slab": (model(slab=lambda on: 2.0 + rare(on)), "'w' has a log density that may"),
        "intercept": (model(centre=rare), "'bias' has a prior that may"),
        "noise": (model(noise=lambda on: 1.0 + rare(on)), "'y' has a dispersion that may"),
        "value": (model(y=rare), "'y' has a response, mask or total that may"),
        "mask": (under(lambda on: fw.handlers.mask(mask=rare(on) == 0)), "mask or total that may"),
        "product": (model(predictor=lambda eta, on: eta + rare(on)), line),
        "where": (model(predictor=lambda eta, on: xp.where(rare(on) > 0, 0.0, eta)), line),
        "bump": (
            model(
                predictor=lambda eta, on: eta + xp.exp(-1e3 * ((on - fw.array(CHOSEN)) ** 2).sum())
            ),
            line,
        ),
        "far clip": (lambda: logistic(fw, xp.clip(linear(fw, X), -60.0, 60.0)), line),
        "clipped mean": (counts(lambda eta: xp.clip(xp.exp(eta), None, 1e30)), line),
        "tiny floor": (counts(lambda eta: xp.exp(eta) + 1e-30), line),
        "clipped chance": (chances(lambda eta: xp.clip(fw.sigmoid(eta), 1e-30, 1.0)), line),
        "rows": (rows_change_far_out, line),
    }


@pytest.mark.parametrize(
    ("library", "name"), cases(_hidden(framework("pyro")), ("hard rule", "mask", "far clip"))
)
def test_a_term_that_no_run_shows_is_not_dropped(library, name):
    fw = framework(library)
    model, message = _hidden(fw)[name]
    with pytest.raises(ValueError, match=message):
        reading(fw, model)


def _unseen(on):
    """Ways to compute in torch whether exactly 7 of the first 8 are on, and all of the rest."""
    torch = framework("pyro").xp

    def rare(on):
        return 1.0 * (on[:8].sum() == 7) * on[8:].prod()

    def through_a_view():
        total = torch.zeros(2)
        total[1:].add_(rare(on))
        return total.sum()

    def into_a_base():
        total = torch.zeros(2)
        view = total[1:]
        total += rare(on)
        return view.sum()

    def by_length():
        return torch.tensor(1.0 * (len(on[:8][on[:8] > 0]) == 7 and len(on[on > 0]) == 23))

    return {
        "if": lambda: torch.tensor(1.0 if rare(on) else 0.0),
        "item": lambda: torch.tensor(rare(on).item()),
        "numpy": lambda: torch.tensor(float(rare(on.detach().numpy()))),
        "list": lambda: torch.tensor([rare(on), 0.0]).sum(),
        "length": by_length,
        "view": through_a_view,
        "base": into_a_base,
        "out": lambda: torch.mul(rare(on), 1.0, out=torch.zeros(())),
        "vmap": lambda: torch.vmap(rare)(on[None])[0],
        "traced": lambda: torch.jit.trace(rare, torch.ones(WIDTH), check_trace=False)(on),
    }


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("way", _unseen(None))
def test_torch_hides_no_term(way):
    fw = framework("pyro")

    def model():
        on, w = selection(fw, WIDTH)
        fw.ppl.factor("rule", -9 * _unseen(on)[way]())
        logistic(fw, fw.array(X) @ (on * w))

    flow = fw.Tracer(model, (), {}).flow
    assert "on" in (flow.sources(*flow.escapes) or flow.parents("rule"))


def _scalars(fw):
    """A site "s" that would be the core's own, but for what it does far out."""
    dist, sample, xp = fw.dist, fw.sample, fw.xp

    def intercept(use):
        def model():
            on, w = selection(fw, WIDTH)
            logistic(fw, use(sample("s", dist.Normal(0.0, 1.0))) + fw.array(X) @ (on * w))

        return model

    def noise(use):
        def model():
            sigma = use(sample("s", dist.HalfNormal(1.0)))
            observe(fw, dist.Normal(linear(fw, X), sigma), REAL)

        return model

    def chance(use):
        return lambda: logistic(
            fw, linear(fw, X, probability=use(sample("s", dist.Beta(1.0, 1.0))))
        )

    def slab(use):
        return lambda: logistic(fw, linear(fw, X, scale=use(sample("s", dist.HalfNormal(1.0)))))

    def limited(s):
        fw.ppl.factor("limit", -1e3 * (s > 1e6))
        return s

    return {
        "limited intercept": (intercept(limited), "offset"),
        "clipped intercept": (intercept(lambda s: xp.clip(s, -1e6, 1e6)), "offset"),
        "limited noise": (noise(limited), "log_dispersion"),
        "noise above a floor": (noise(lambda s: xp.clip(s, 1e-9, None)), "log_dispersion"),
        "limited chance": (chance(limited), "inclusion_logit"),
        "clipped chance": (chance(lambda s: xp.clip(s, 1e-9, None)), "inclusion_logit"),
        "slab above a high floor": (slab(lambda s: xp.clip(s, 1e6, None)), "prior_precision"),
    }


@pytest.mark.parametrize(
    ("library", "name"), cases(_scalars(framework("pyro")), ("noise above a floor",))
)
def test_a_scalar_that_does_more_far_out_goes_to_the_inner_kernel(library, name):
    fw = framework(library)
    model, field = _scalars(fw)[name]
    layout = reading(fw, model).layout
    assert (layout.others, layout.moving) == (("s",), (field,))


def _plain(fw):
    """Ways to write the conjugate route's model that must keep it there."""
    dist, xp, x = fw.dist, fw.xp, fw.array(X[:, :4])

    def model(effect=lambda on, w: x @ (on * w), link=None):
        def run():
            eta = fw.sample("bias", dist.Normal(0.0, 5.0)) + effect(*selection(fw))
            fn = dist.Bernoulli(probs=link(eta)) if link else dist.Bernoulli(logits=eta)
            observe(fw, fn, BINARY)

        return run

    def assigned(on, w):
        if fw.name == "numpyro":
            return x @ xp.zeros(4).at[:2].set((on * w)[:2]).at[np.array([2, 3])].add((on * w)[2:])
        effect = w.clone()
        effect[on == 0] = 0.0
        total = xp.zeros(N)
        for j in range(4):
            total += x[:, j] * effect[j]
        return total

    return {
        "twice": model(lambda on, w: x @ xp.where(on > 0.5, on * w, 0.0)),
        "negated": model(lambda on, w: x @ xp.where(~(on == 0), w, xp.zeros_like(w))),
        "difference": model(lambda on, w: x @ (w - (1 - on) * w)),
        "diagonal": model(lambda on, w: x @ xp.diag(on * 1.0) @ w),
        "einsum": model(lambda on, w: xp.einsum("np,p,p->n", x, on * 1.0, w)),
        "terms": model(lambda on, w: sum(a * b * c for a, b, c in zip(on, w, x.T, strict=True))),
        "indexed": model(lambda on, w: (on * w)[GROUP] + 2 * (on * w)[-1] / 3),
        "assigned": model(assigned),
        "odds": model(link=lambda eta: xp.exp(eta) / (1 + xp.exp(eta))),
        "reciprocal": model(link=lambda eta: (1 + np.e**-eta) ** -1),
    }


@pytest.mark.parametrize(
    ("library", "name"), cases(_plain(framework("pyro")), ("twice", "assigned", "odds"))
)
def test_a_plain_model_keeps_the_conjugate_route(library, name):
    fw = framework(library)
    assert reading(fw, _plain(fw)[name]).layout.others == ()


def _terms(fw):
    """Further terms of a Poisson regression, with the route that each allows."""
    xp = fw.xp

    def far(w):
        return -1e3 * (xp.abs(w) > 1e6).sum()

    return {
        "far": (lambda on, w, s: far(w), "general"),
        "another's indicator": (lambda on, w, s: far(on[0] * w[1]), "general"),
        "when off": (lambda on, w, s: far((1 - on) * w), "general"),
        "rare model": (
            lambda on, w, s: -1.0 * (on.sum() == 17) * on[:12].prod() * w[23],
            "general",
        ),
        "far site": (lambda on, w, s: -((s > 1e6) * w * w).sum(), "general"),
        "far effect": (lambda on, w, s: far(on * w), "regression"),
        "ridge": (lambda on, w, s: -(on * xp.clip(s, 0.1, None) * w**2).sum(), "regression"),
    }


@pytest.mark.parametrize(
    ("library", "name"), cases(_terms(framework("pyro")), ("another's indicator",))
)
def test_a_coefficient_is_integrated_out_only_if_it_cannot_matter(library, name):
    fw = framework(library)
    term, route = _terms(fw)[name]

    def model():
        (on, w), s = selection(fw, WIDTH, scale=0.2), fw.sample("s", fw.dist.HalfNormal(1.0))
        fw.ppl.factor("term", term(1.0 * on, w, s))
        observe(fw, fw.dist.Poisson(fw.xp.exp(fw.array(X) @ (on * w))), COUNTS)

    assert route_of(fw, model).name == route
