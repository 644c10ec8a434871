from decimal import Decimal, getcontext

import jax
import numpy as np
import pytest
from helpers import close

import fgpjax as fgp

pytestmark = pytest.mark.quick

CURVES = [
    fgp.Linear(),
    *(fgp.Exponential(rate) for rate in (-8, -1, 0, 1e-9, 0.09, 1, 50)),
    fgp.Logistic(0.01),
    fgp.Logistic(12),
    fgp.Piecewise([0, 0.2, 0.7, 1], [0, 0.5, 0.6, 1]),
    fgp.Custom(lambda z: 3 + z**2),
]
POSITIONS = np.linspace(0, 1, 21)


@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_rises_from_0_to_1_and_its_inverse_undoes_it(curve):
    degrees = curve(POSITIONS)
    close(curve(np.array([-1, 0, 1, 2.0])), [0, 0, 1, 1], 1e-15)
    assert np.all(np.diff(degrees) > 0)
    close(curve.inverse(degrees), POSITIONS, 1e-10)
    close(jax.jit(lambda curve: curve(0.3))(curve), curve(0.3), 1e-15)


@pytest.mark.parametrize("curve", CURVES[1::2] + CURVES[-1:])
def test_the_inverse_has_the_reciprocal_slope(curve):
    close(jax.grad(curve.inverse)(curve(0.4)) * jax.grad(curve)(0.4), 1, 1e-9)


def test_the_inverse_of_a_flat_piece_is_its_start():
    close(fgp.Piecewise([0, 0.25, 0.5, 1], [0, 0.5, 0.5, 1]).inverse(0.5), 0.25)


@pytest.mark.parametrize("rate", [-50, -1, -0.11, -0.09, -1e-8, 1e-12, 1e-4, 0.1, 3, 50])
def test_the_exponential_and_its_derivatives_are_accurate(rate):
    getcontext().prec = 80

    def exact(r, z):
        return ((r * z).exp() - 1) / (r.exp() - 1)

    r, z, h = Decimal(rate), Decimal("0.7"), Decimal("1e-20")
    expected = exact(r, z), (exact(r + h, z) - exact(r - h, z)) / (2 * h), (exact(r, z + h) - exact(r, z - h)) / (2 * h)
    value, slopes = jax.value_and_grad(lambda r, z: fgp.Exponential(r)(z), (0, 1))(float(rate), 0.7)
    np.testing.assert_allclose([value, *slopes], np.array(expected, float), rtol=1e-11)


@pytest.mark.parametrize("curve", [*map(fgp.Exponential, (-500, -1, 0, 1e-40, 1e-9, 500)), fgp.Logistic(12)])
def test_the_solvers_form_of_a_curve_has_its_values_and_derivatives(curve):
    prepared, slope = curve._prepared(), jax.grad(curve.degree)
    expected = [jax.vmap(function)(POSITIONS) for function in (curve.degree, slope, jax.grad(slope))]
    found = [prepared.degree(POSITIONS), *prepared._derivatives(POSITIONS)]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-9)


def test_the_exponential_passes_smoothly_through_rate_0():
    close(jax.grad(lambda rate: fgp.Exponential(rate)(0.7))(0.0), 0.7 * (0.7 - 1) / 2, 1e-15)


def test_steep_exponentials_do_not_overflow_32_bits(default_mode):
    slopes = jax.vmap(jax.grad(lambda rate: fgp.Exponential(rate)(0.99)))(np.array([-50.0, 50.0]))
    close(slopes, [0, -0.01 * np.exp(-0.5)], 1e-6)
