"""Simulated loci, with the blocks, copies and signs of real linkage disequilibrium."""

import numpy as np


def population(rng, markers=150, founders=24):
    """Founders' haplotypes, as runs of markers that differ from the last in a few of them."""
    alleles = np.empty((markers, founders), bool)
    for j in range(markers):
        fresh = rng.permutation(founders) < rng.integers(4, founders // 2)
        near = alleles[j - 1] ^ (rng.random(founders) < 0.04) if j and rng.random() < 0.9 else fresh
        alleles[j] = near if 2 < near.sum() < founders - 2 else fresh
    return (alleles ^ (rng.random((markers, 1)) < 0.3)).T


def people(rng, haplotypes, count):
    """Genotypes (count, markers) of mosaics of the founders, with a few errors of typing."""
    founders, markers = haplotypes.shape
    stretch = np.cumsum(rng.random((2 * count, markers)) < 0.02, axis=1)
    source = np.take_along_axis(rng.integers(founders, size=stretch.shape), stretch, axis=1)
    alleles = haplotypes[source, np.arange(markers)] ^ (rng.random(stretch.shape) < 0.002)
    return alleles[:count].astype(float) + alleles[count:]


def correlations(X):
    return np.corrcoef(X, rowvar=False)


def z_scores(rng, X, effects):
    """Each marker's t statistic, for a trait with these effects in units of z."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = rng.normal(size=len(X)) + sum(X[:, j] * b / np.sqrt(len(X)) for j, b in effects.items())
    r = X.T @ (y - y.mean()) / (len(X) * y.std())
    return r * np.sqrt((len(X) - 2) / (1 - r**2))
