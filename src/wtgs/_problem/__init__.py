"""What is sampled: a design, a likelihood and priors, free of any framework."""

from wtgs._problem.problem import Family, Problem, Rows

__all__ = ["Family", "Problem", "Rows"]
