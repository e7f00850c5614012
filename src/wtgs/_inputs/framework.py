"""What the helpers need of a framework."""

from abc import ABC, abstractmethod
from typing import Any


class Framework(ABC):
    """NumPyro or Pyro. An instance serves one call of a model, in the precision that suits X."""

    module: str
    """The public module that holds its helpers."""
    xp: Any
    """The array library."""
    dist: Any
    """The module of distributions."""
    handlers: Any
    """The module that has `mask` and `scale`."""
    sample: Any
    factor: Any
    plate: Any
    bernoulli: Any
    """Takes `probs` or `logits`."""
    hereditary: Any
    """Takes the indicators' probabilities given their parents, and those as a `Problem` has."""
    binomial: Any
    """Takes the total and `logits`."""
    negative_binomial: Any
    """Takes nu and `logits`."""
    poisson: Any
    """Takes the log of the rate."""
    g_prior: Any
    """Takes X, its centred columns' lengths, the columns' indicators, sqrt(g) times sigma, and
    the rows' weights or None."""
    by_class: Any
    """Takes a slab whose event is (P,), and the root that mixes K - 1 draws of it."""
    term_normal: Any
    """Takes the whitened coefficients' sds, and a `Whitening`'s columns, root and inverse."""
    cutpoints: Any
    """Takes the mean and sd of their location, their weights in it, and their mean range."""

    @abstractmethod
    def __init__(self, X: Any) -> None: ...

    @staticmethod
    @abstractmethod
    def live(value: Any) -> Any:
        """The framework's array for a value that must not pass through NumPy; otherwise None."""

    @staticmethod
    @abstractmethod
    def predicting() -> bool:
        """Whether the model is being run by `Predictive`."""

    @staticmethod
    @abstractmethod
    def conditioned(name: str) -> Any:
        """The value that `condition` or `Predictive` will give a later site, or None."""

    @abstractmethod
    def traced_sample(self, name: str, distribution: Any) -> Any:
        """Sample a site, and return its entry in a trace."""

    @abstractmethod
    def floats(self, value: Any) -> Any:
        """A number or array as the framework's float array."""

    @abstractmethod
    def counts(self, value: Any) -> Any:
        """Whole numbers in the dtype that the framework's count distributions draw."""

    @abstractmethod
    def sum_by(self, index: Any, values: Any, size: int) -> Any:
        """Along the last axis, the sum of the values that have each index below `size`."""

    @abstractmethod
    def flat_on_log(self) -> Any:
        """The improper density 1/x on the positive numbers."""

    @abstractmethod
    def hyper_g(self) -> Any:
        """The density ``(1 + g)**-1.5 / 2`` on the positive numbers."""
