"""Monte Carlo error of weighted means over several autocorrelated chains."""

import numpy as np
from scipy import fft

MANY_CHAINS = 16
"""Enough for the spread of their estimates to measure the error."""
_CELLS = 1 << 19


def batch_edges(num_draws: int, num_batches: int) -> np.ndarray:
    """Boundaries of at most `num_batches` consecutive batches of nearly equal length."""
    count = min(num_draws, num_batches)
    return np.arange(count + 1) * num_draws // count


def standard_error(weighted_sum: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The error of the mean over chains of ``sum(weighted_sum) / sum(weight)``, for each column.

    `weighted_sum` is (chains, steps, columns) and `weight` (chains, steps); a step is a draw or
    a batch of draws. NaN if there are too few steps to tell.
    """
    chains, steps, columns = weighted_sum.shape
    result = np.full(columns, np.nan)
    if chains * steps < 4:
        return result
    share = weight / weight.mean(axis=1, keepdims=True)
    width = max(1, _CELLS // (chains * steps))
    for start in range(0, columns, width):
        part = slice(start, start + width)
        terms = np.moveaxis(weighted_sum[..., part], -1, 0) / weight.mean(axis=1, keepdims=True)
        estimate = terms.mean(axis=-1, keepdims=True)
        # The delta method: this series has the ratio's error as the error of its plain mean.
        # Centring on all chains together makes their disagreement show as autocorrelation.
        series = terms - share * estimate + (estimate - estimate.mean(axis=1, keepdims=True))
        result[part] = _error_of_mean(series)
        if chains >= MANY_CHAINS:  # short chains hide their autocorrelation, but not their spread
            between = estimate[..., 0].std(axis=1, ddof=1) / chains**0.5
            result[part] = np.maximum(result[part], between * _widening(chains - 1))
    return result


def _error_of_mean(series: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, for centred (columns, chains, steps) series."""
    _, chains, steps = series.shape
    total = chains * steps
    length = fft.next_fast_len(2 * steps, real=True)
    spectrum = fft.rfft(series, length)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    lags = steps + steps % 2
    autocovariance = fft.irfft(power, length)[:, :lags] / total
    pairs = np.minimum.accumulate(autocovariance[:, ::2] + autocovariance[:, 1::2], axis=1)
    variance = np.maximum(autocovariance[:, 0], 0.0)
    long_run = np.maximum(2 * np.maximum(pairs, 0.0).sum(axis=1) - variance, variance)

    # Centring costs the series one of its effective draws.
    time = np.divide(long_run, variance, out=np.ones_like(variance), where=variance > 0)
    freedom = np.maximum(total / time - 1, 1.0)
    return np.sqrt(long_run / total * (1 + 1 / freedom)) * _widening(freedom)


def _widening(freedom: np.ndarray | int) -> np.ndarray:
    """As Student's t would widen an error, so that two of them still cover 95%."""
    return 1 + 1.25 / np.maximum(freedom, 4.0)


def halves(array: np.ndarray) -> np.ndarray:
    """Sums over each half of each chain: (chains, steps, ...) becomes (2 * chains, ...)."""
    middle = array.shape[1] // 2
    return np.concatenate(
        [array[:, :middle].sum(axis=1, dtype=float), array[:, middle:].sum(axis=1, dtype=float)]
    )


def parts(array: np.ndarray, nested: bool) -> np.ndarray:
    """Sums over what R-hat compares: halves of chains, or if `nested` whole superchains."""
    return array.sum(axis=1, dtype=float) if nested else halves(array)


def rhat(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From the means and variances of `parts`, which lie along the first axis.

    A superchain's variance is that within and between its chains, so for those this is the nested
    R-hat of Margossian et al. (2024).
    """
    if len(means) < 2:
        return np.full(means.shape[1:], np.nan)
    between, within = means.var(axis=0, ddof=1), variances.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between > 1e-24, np.sqrt(1 + between / within), 1.0)
