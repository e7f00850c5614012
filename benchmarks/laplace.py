"""Checks PIPs on wide binomial data with no Markov chain: by Laplace's approximation.

It screens every covariate, and sums over the likeliest models of those that pass. That suits data
with many rows and a few effects, and not data that some model separates.
"""

import argparse

import numpy as np
from scipy.special import expit, logit, softmax

from benchmarks import problems, samplers
from examples.datasets import Dataset

TAU = 0.01
Model = frozenset[int]


def fit(data: Dataset, model: Model) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log posterior, and at the mode the rows' means, the weighted design and the Hessian."""
    design = np.column_stack([np.ones(len(data.y)), data.X[:, sorted(model)]])
    beta = np.zeros(len(model) + 1)
    for _ in range(50):
        predictor = design @ beta
        mean = data.total_count * expit(predictor)
        weighted = design.T * (mean * expit(-predictor))
        hessian = weighted @ design + TAU * np.eye(len(beta))
        step = np.linalg.solve(hessian, design.T @ (data.y - mean) - TAU * beta)
        if np.abs(step).max() < 1e-5:
            break
        beta += step
    peak = (
        data.y @ predictor
        - data.total_count * np.logaddexp(0, predictor).sum()
        - 0.5 * TAU * beta @ beta
    )
    width = -0.5 * np.linalg.slogdet(hessian / TAU)[1]
    return peak + width + len(model) * logit(data.inclusion_prob), mean, weighted, hessian


def odds_of_adding(data: Dataset, model: Model) -> np.ndarray:
    """Every covariate's log odds, from the slope and curvature at the model's mode."""
    _, mean, weighted, hessian = fit(data, model)
    cross = weighted @ data.X
    explained = (cross * np.linalg.solve(hessian, cross)).sum(axis=0)
    precision = np.maximum(weighted[0] @ np.square(data.X, dtype=float) - explained, 0) + TAU
    evidence = ((data.y - mean) @ data.X) ** 2 / precision - np.log(precision / TAU)
    odds = 0.5 * evidence + logit(data.inclusion_prob)
    odds[list(model)] = -np.inf
    return odds


def screen(data: Dataset, size: int) -> tuple[Model, list[int]]:
    """A forward selection, and the covariates likeliest to join it or to replace a member."""
    model: Model = frozenset()
    while (odds := odds_of_adding(data, model)).max() > -1:
        model |= {int(odds.argmax())}
    for member in model:
        rivals = odds_of_adding(data, model - {member})
        odds = np.maximum(odds, rivals - np.logaddexp(0, rivals[member]))
    return model, np.argsort(-odds)[:size].tolist()


def pips(data: Dataset, size: int = 64, visits: int = 150) -> np.ndarray:
    """From a best-first search, which tries each visited model's additions, drops and swaps."""
    first, listed = screen(data, size)
    short = Dataset(data.X[:, listed].astype(float), data.y, data.inclusion_prob, data.total_count)
    scores, visited = {frozenset(listed.index(j) for j in first): fit(data, first)[0]}, set()
    while len(visited) < visits and len(visited) < len(scores):
        model = max(scores.keys() - visited, key=scores.__getitem__)
        visited.add(model)
        for rest in [model, *(model - {j} for j in model)]:
            likeliest = np.argsort(-odds_of_adding(short, rest))[: size if rest == model else 8]
            for other in {rest, *(rest | {int(j)} for j in likeliest)} - scores.keys():
                scores[other] = fit(short, other)[0]
    pip = np.zeros(data.X.shape[1])
    for model, probability in zip(scores, softmax(list(scores.values())), strict=True):
        pip[[listed[j] for j in model]] += probability
    return pip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", help=problems.load.__doc__)
    problem = problems.load(parser.parse_args().problem)
    if problem.total_count is None:
        parser.error("the response must be binomial")
    expected, found = pips(problem), samplers.pyro(problem, 2000, 4)[0].pip.mean(axis=0)
    print("| Covariate | Laplace | wtgs |\n|---|---|---|")
    for j in np.argsort(-np.maximum(expected, found))[:10]:
        print(f"| {j} | {expected[j]:.3f} | {found[j]:.3f} |")
    print(f"\nThe largest gap over all covariates is {np.abs(expected - found).max():.3f}.")
