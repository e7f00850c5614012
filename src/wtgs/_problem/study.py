"""Lays summary statistics out as the core reads them: a Gram matrix, and a stand-in for the rows.

With r the markers' correlations with the trait, XᵀX = (n - 1) R, Xᵀy = (n - 1) r and yᵀy = n - 1
(Zou and others, 2022).
"""

import numpy as np

from wtgs._core.products import StudyGram
from wtgs._families.likelihood import Response
from wtgs._problem import panel
from wtgs._problem.problem import Problem


def response(problem: Problem) -> Response:
    assert problem.study is not None
    one, weight, groups = np.ones(1), problem.study.n - 1, np.zeros((1, 3, 1))
    return Response(one, one, weight * one, 0 * one, problem.log_dispersion[:1], groups, 0)


def gram(problem: Problem) -> StudyGram:
    study = problem.study
    assert study is not None
    r, ridge, terms = study.correlations(problem.y), study.ridge, None
    weight = (study.n - 1) * np.exp(-2 * problem.log_dispersion[0])
    if study.panel_size is not None:
        ridge += 1 / study.panel_size
        terms = panel.terms(problem.X.T, r * np.sqrt(study.n - 1), study.panel_size)
    return StudyGram(weight * np.pad(r, 1), np.zeros(len(r) + 2), weight, ridge, len(r), terms)
