"""Test problems of Hock and Schittkowski (1981), by their numbers, with the usual starts and known optima.

Each gives the objective, the inequalities `>= 0` and the equalities, for NumPy or jax.numpy as `m`.
"""

import math
from typing import Any, NamedTuple

INF = math.inf


class Classic(NamedTuple):
    functions: Any
    start: list
    optimum: float
    lower: Any = -INF
    upper: Any = INF


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


CLASSICS = {
    6: Classic(lambda m, a, b: ((1 - a) ** 2, [], [10 * (b - a**2)]), [-1.2, 1], 0),
    7: Classic(lambda m, a, b: (m.log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4]), [2, 2], -math.sqrt(3)),
    10: Classic(lambda m, a, b: (a - b, [-3 * a**2 + 2 * a * b - b**2 + 1], []), [-10, 10], -1),
    11: Classic(lambda m, a, b: ((a - 5) ** 2 + b**2 - 25, [b - a**2], []), [4.9, 0.1], -8.498464223),
    14: Classic(
        lambda m, a, b: ((a - 2) ** 2 + (b - 1) ** 2, [1 - a**2 / 4 - b**2], [a - 2 * b + 1]),
        [2, 2],
        9 - 2.875 * 7**0.5,
    ),
    15: Classic(lambda m, a, b: (rosenbrock(a, b), [a * b - 1, a + b**2], []), [-2, 1], 306.5, upper=[0.5, INF]),
    18: Classic(lambda m, a, b: (a**2 / 100 + b**2, [a * b - 25, a**2 + b**2 - 25], []), [2, 2], 5, [2, 0], 50),
    19: Classic(
        lambda m, a, b: (
            (a - 10) ** 3 + (b - 20) ** 3,
            [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
            [],
        ),
        [20.1, 5.84],
        -6961.81388,
        [13, 0],
        100,
    ),
    23: Classic(
        lambda m, a, b: (a**2 + b**2, [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a], []),
        [3, 1],
        2,
        -50,
        50,
    ),
    27: Classic(lambda m, a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, [], [a + c**2 + 1]), [2, 2, 2], 0.04),
    39: Classic(lambda m, a, b, c, d: (-a, [], [b - a**3 - c**2, a**2 - b - d**2]), [2, 2, 2, 2], -1),
    40: Classic(
        lambda m, a, b, c, d: (-a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]), [0.8] * 4, -0.25
    ),
    63: Classic(
        lambda m, a, b, c: (
            1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
            [],
            [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
        ),
        [2, 2, 2],
        961.7151721,
        0,
    ),
    64: Classic(
        lambda m, a, b, c: (
            5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
            [1 - 4 / a - 32 / b - 120 / c],
            [],
        ),
        [1, 1, 1],
        6299.842428,
        1e-5,
    ),
    65: Classic(
        lambda m, a, b, c: ((a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [48 - a**2 - b**2 - c**2], []),
        [-5, 5, 0],
        0.9535288567,
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    71: Classic(
        lambda m, a, b, c, d: (a * d * (a + b + c) + c, [a * b * c * d - 25], [a**2 + b**2 + c**2 + d**2 - 40]),
        [1, 5, 5, 1],
        17.0140173,
        1,
        5,
    ),
    78: Classic(
        lambda m, a, b, c, d, e: (
            a * b * c * d * e,
            [],
            [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1],
        ),
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
    ),
    106: Classic(
        lambda m, a, b, c, d, e, f, g, h: (
            a + b + c,
            [
                1 - (d + f) / 400,
                1 - (e + g - d) / 400,
                1 - (h - e) / 100,
                a * f - 833.33252 * d - 100 * a + 83333.333,
                b * g - 1250 * e - b * d + 1250 * d,
                c * h - 1250000 - c * e + 2500 * e,
            ],
            [],
        ),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.24802,
        [100, 1000, 1000] + [10] * 5,
        [1e4] * 3 + [1e3] * 5,
    ),
}
