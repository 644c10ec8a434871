"""A covariance matrix as independent sources of risk: rows `F` such that `F.T @ F` is the matrix.

It is factorised as a correlation matrix, so that the variables' units do not matter, and it may be singular.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import Numbers
from ..._jax.tracing import is_traced
from ..numbers import library_for

_DIGITS = 4.0  # last digits for each variable: a source of risk with less variance is rounding


def factorise(cov: Numbers) -> Numbers:
    """Known numbers that are no covariances are refused, and traced ones give NaN."""
    library = library_for(cov)
    resolution = float(np.finfo(cov.dtype).eps)
    noise = _DIGITS * len(cov) * resolution
    tolerance = np.sqrt(resolution).item()
    variances = library.abs(library.diagonal(cov))
    sizes = library.sqrt(library.where(variances > 0, variances, 1))
    correlations = cov / sizes / sizes[:, None]
    if is_traced(cov):
        return _by_pivots(jnp.asarray(correlations), noise, tolerance) * sizes
    return _by_eigenvalues(np.asarray(correlations, np.float64), noise, tolerance) * sizes


def _by_eigenvalues(correlations: np.ndarray, noise: float, tolerance: float) -> np.ndarray:
    if not np.allclose(correlations, correlations.T, rtol=0, atol=tolerance):
        raise ValueError("its `cov` is not symmetric. Give the whole matrix, with its rows in its columns' order.")
    variances, directions = np.linalg.eigh(correlations)
    if variances[0] < -tolerance:
        raise ValueError(
            f"its `cov` gives some mix of the variables a negative variance ({variances[0]:.3g} in correlations). "
            "Give it with more digits, or estimate it from complete rows of data."
        )
    is_real = variances > noise
    return (directions[:, is_real] * np.sqrt(variances[is_real])).T


def _by_pivots(correlations: Array, noise: float, tolerance: float) -> Array:
    """Cholesky's method, with the largest variance first. Unlike eigenvectors, it has slopes where those repeat."""

    def take_source(rest: Array, _: None) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.diagonal(rest))
        variance = rest[pivot, pivot]
        is_real = variance > noise
        source = jnp.where(is_real, rest[pivot] / jnp.sqrt(jnp.where(is_real, variance, 1)), 0)
        return rest - jnp.outer(source, source), source

    rest, sources = lax.scan(take_source, (correlations + correlations.T) / 2, length=len(correlations))
    flaw = jnp.max(jnp.abs(rest) + jnp.abs(correlations - correlations.T))
    return jnp.where(flaw <= tolerance, sources, jnp.nan)
