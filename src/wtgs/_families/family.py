"""What the package asks of a response's distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from wtgs._families.likelihood import Likelihood


@dataclass(frozen=True)
class Family(ABC):
    """The class describes a kind of regression. An instance holds its distributions for some
    (draws, rows), in NumPy, where the predictor is a log odds, a log mean or a mean."""

    name: ClassVar[str]
    likelihood: ClassVar[type[Likelihood]]
    """The sampler's form of it."""
    augmented: ClassVar[bool] = True
    """Whether latent weights make it exactly Gaussian in the predictor."""
    gaussian: ClassVar[bool] = False
    """Whether it is so without them. Its predictor then has the units of y."""
    has_rows: ClassVar[bool] = True
    """If not, the data are summary statistics, and the class has no instances."""
    counts: ClassVar[str | None] = None
    """If y must hold whole numbers, the advice for one that does not."""
    has_total: ClassVar[bool] = False
    by_class: ClassVar[bool] = False
    """Whether each class but the first has a predictor, and so coefficients, of its own."""
    log_link: ClassVar[bool] = False
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called, if it has a meaning."""
    dispersion: ClassVar[str | None] = None
    """The name of that parameter, if it has one."""
    dispersion_scales_effects: ClassVar[bool] = False
    """Whether the likelihood's best coefficients are in proportion to it."""
    wrong_dispersion: ClassVar[float] = np.inf
    """The least factor of error in it that is worth a warning, however many rows show it."""
    levels: ClassVar[Literal["ordered", "unordered"] | None] = None
    """Set if y holds positions among several classes. `mean` then has a last axis for the
    classes, with the probability of each."""

    predictor: np.ndarray
    log_dispersion: np.ndarray
    total_count: np.ndarray
    ancillary: np.ndarray | None = None
    """(draws, entries): the values of the model's further sites, such as cutpoints."""
    num_classes: int = 0

    @staticmethod
    @abstractmethod
    def level(xp: Any, y: Any, total_count: Any, offset: Any, weights: Any) -> Any:
        """About the intercept of a fit with no covariates. Rows are along the last axis."""

    @staticmethod
    @abstractmethod
    def distribution(fw: Any, predictor: Any, dispersion: Any, total_count: Any) -> Any:
        """That of y in a helper's model, from its `Framework`. A total of None means one trial."""

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, y: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def derivatives(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density's slope in the predictor, and the Fisher information."""

    @abstractmethod
    def below(self, y: np.ndarray) -> np.ndarray:
        """The probability of a response strictly less than y."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> np.ndarray: ...
