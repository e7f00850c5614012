"""Signals' Bayes factors against enumeration, and discordant markers in a summary."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import wtgs
from tests.frameworks import framework
from tests.inputs import genotypes
from tests.sampling.runs import summary_of
from wtgs._backend.numpy import NumPyBackend
from wtgs._problem import study

PYRO = framework("pyro")
N, SIZE = 2000, 7
PRIOR = np.array([0.002, 0.02, 0.004, 0.01, 0.01, 0.003, 0.01])
