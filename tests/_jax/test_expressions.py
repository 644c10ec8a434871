"""A function in a model means what it means in plain JAX."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, pair
from jax import lax
from jax.experimental import sparse as jax_sparse

import fgpjax as fgp
from fgpjax._model.sparsity import Pattern, find_pattern

pytestmark = pytest.mark.usefixtures("default_mode")


def most(function, count=2, target=10.0, **variable):
    """Push one function as high as it goes."""
    return fgp.Model(fgp.Variable(count, **({"upper": 1} | variable)), [fgp.at_least(function, target, -10, name="g")])


def evaluated(model, x):
    """The first goal's expression, as the solver sees it."""
    with jax.enable_x64(True):
        return np.asarray(model.goals[0].expr(jnp.asarray(x, float)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.nn.relu(x).sum(),
        lambda x: jax.nn.softplus(x).sum(),
        lambda x: lax.scan(lambda total, each: (total + each**2, None), 0.0, x)[0],
        lambda x: lax.cond(x[0] > 5, jnp.min, jnp.sum, x),
        lambda x: jax.checkpoint(jnp.tanh)(x).sum(),
    ],
)
def test_a_function_that_is_traced_again_gives_an_equal_program(function):
    first, second = (most(lambda x: function(x), target=target).goals[0].expr for target in (5.0, 6.0))
    assert first.program == second.program and hash(first.program) == hash(second.program)
    close(evaluated(most(function), [0.3, 0.7]), [function(jnp.array([0.3, 0.7]))], 1e-6)


# Sparsity

CHANGE = np.eye(12, k=-1, dtype=int) - np.eye(12, dtype=int)


@jax.custom_jvp
def leaning(x):
    """The identity, with a rule that mixes neighbours."""
    return x


leaning.defjvps(lambda tangent, _, x: tangent + jnp.roll(tangent, 1))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: CHANGE @ x + x,
        lambda x: CHANGE.astype(np.int8) @ x + x,
        lambda x: jnp.dot(CHANGE != 0, x) - x,
        lambda x: jnp.convolve(x, np.array([1, -1]), "same") - x,
        lambda x: jax_sparse.BCOO.fromdense(CHANGE * 1.0, nse=23) @ x + x,
        lambda x: x + jnp.abs(jnp.roll(x, 1) * 1j + 2),
        lambda x: x + jnp.fft.fft(x).real,
        lambda x: x + lax.complex(x, x[::-1]).imag,
        leaning,
    ],
)
def test_no_slope_cancels_or_hides_from_the_sparsity_probe(function, fallbacks):
    with jax.enable_x64(True):
        slopes = np.array(jax.jacobian(function)(np.linspace(1, 2, 12)))
        pattern = find_pattern(function, 12, 12)
    assert fallbacks() == (set() if pattern else {"finding a sparsity pattern"})
    pattern = pattern or Pattern.full(12, 12)
    slopes[pattern.rows, pattern.columns] = 0
    assert not slopes.any()


def test_a_matrix_of_integers_in_a_large_function():
    count, loss = 80, 0.02
    change = np.eye(count, k=-1, dtype=int) - np.eye(count, dtype=int)
    rows = fgp.Constraint(lambda stock: change @ stock - loss * stock, lower=-1)
    model = fgp.Model(fgp.Variable(count, upper=100), [fgp.at_least(jnp.sum, 100 * count, 0)], [rows])
    assert len(model.constraints[0].expr.pattern.rows) == 2 * count - 1
    close(fgp.solve(model).x, (1 - (1 + loss) ** -np.arange(1.0, count + 1)) / loss, 1e-4)


# Random numbers


def in_a_scan(key):
    return lax.scan(lambda _, key: (None, jax.random.normal(key)), None, jax.random.split(key, 3))[1]


DRAWS = {
    "uniform": lambda key: jax.random.uniform(key, (3,), minval=2, maxval=3),
    "normal": lambda key: jax.random.normal(jax.random.fold_in(key, 7), (3,)),
    "randint": lambda key: jax.random.randint(key, (3,), 0, 1000),
    "choice": lambda key: jax.random.choice(key, jnp.arange(50.0), (3,), p=jnp.ones(50) / 50),
    "permutation": lambda key: jax.random.permutation(key, jnp.arange(50.0))[:3],
    "bernoulli": lambda key: jax.random.bernoulli(key, 0.5, (3, 20)).sum(axis=1),
    "negative seed": lambda _: jax.random.uniform(jax.random.PRNGKey(-5), (3,)),
    "in a jit": jax.jit(lambda key: jax.random.exponential(key, (3,))),
    "in a scan": in_a_scan,
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_an_expression_draws_what_the_users_own_call_draws(draw, fallbacks):
    model = fgp.Model(fgp.Variable(3), [fgp.at_least(lambda x: draw(jax.random.key(3)) * x, 1, 0)])
    close(evaluated(model, np.ones(3)), draw(jax.random.key(3)), 1e-6)
    assert fallbacks() <= ({"checking indices"} if draw is DRAWS["choice"] else set())  # as in JAX 0.10


def test_a_user_in_64_bits_draws_in_64_bits():
    with jax.enable_x64(True):
        model = most(lambda x: DRAWS["uniform"](jax.random.key(3)) @ x, 3)
        close(evaluated(model, np.ones(3)), [DRAWS["uniform"](jax.random.key(3)).sum()], 1e-14)


def test_numbers_beside_a_draw_keep_their_digits():
    model = most(lambda x: np.array([123_456_789.0, 0.1]) @ x + 0 * jax.random.uniform(jax.random.key(0)))
    assert model.goals[0].expr.matrix.tolist() == [[123_456_789.0, 0.1]]


def test_raw_bits_of_no_stated_width_are_refused():
    with pytest.raises(ValueError, match=r"Goal 'g'.*random numbers.*dtype"):
        most(lambda x: jax.random.bits(jax.random.key(0), (2,)) @ x)


def test_a_sweep_draws_what_the_users_own_calls_draw():
    def numbers(seed):
        keys = jax.random.split(jax.random.key(seed))
        return jax.random.uniform(keys[0], (2,)), keys[1]

    def build(seed):
        upper, key = numbers(seed)
        return most(lambda x: jax.random.uniform(key, (2,)) @ x, upper=upper)

    expected = [[upper @ jax.random.uniform(key, (2,))] for upper, key in map(numbers, range(3))]
    close(fgp.sweep(build, {"seed": np.arange(3)}, chunk_size=3).value, expected, 1e-6)


# Functions with one mode of differentiation, and rules of the user's own


@jax.custom_vjp
def root_by_rule(a):
    return jnp.sqrt(a)


root_by_rule.defvjp(lambda a: (root_by_rule(a),) * 2, lambda root, cotangent: (cotangent / (2 * root),))


def root_by_loop(a):
    def improve(state):
        return state[0] + 1, (state[1] + a / state[1]) / 2

    return lax.while_loop(lambda state: state[0] < 30, improve, (0, 1 + a))[1]


@pytest.mark.slow
@pytest.mark.parametrize("root", [root_by_rule, root_by_loop])
def test_a_function_with_one_mode_of_differentiation_is_solved_and_differentiated(root):
    def best(price):
        """The most of `root(price x) - x` is at `x = price / 4`."""
        return fgp.solve(most(lambda x: root(price * x[0]) - x[0], 1, lower=0.01)).x[0]

    close(jax.value_and_grad(best)(2.0), [0.5, 0.25], 1e-6)


def test_a_function_with_no_derivative_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Goal 'g'.*cannot differentiate.*pure_callback"):
        most(lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x).sum())


def with_slope(slope, reverse=False):
    """The same function each time, with another rule."""
    function = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: jnp.sin(x))
    if reverse:
        function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (slope * cotangent,))
    else:
        function.defjvps(lambda tangent, _, x: slope * tangent)
    return function


def with_curvature(curvature):
    function = jax.custom_jvp(lambda x: jnp.sin(x))
    function.defjvps(lambda tangent, _, x: with_slope(curvature)(x) * tangent)
    return function


@pytest.mark.parametrize(
    "make",
    [
        with_slope,
        functools.partial(with_slope, reverse=True),
        with_curvature,
        lambda slope: functools.partial(lax.map, with_slope(slope)),
    ],
)
def test_functions_that_differ_only_in_a_rule_are_told_apart(make):
    first, same, other = (most(make(slope)).goals[0].expr.program for slope in (1.0, 1.0, -1.0))
    assert first == same and first != other


@pytest.mark.slow
def test_each_model_is_solved_with_its_own_rule():
    def slope_of_value(slope):
        return jax.grad(lambda upper: fgp.solve(most(with_slope(slope), 1, upper=upper)).value[0])(1.0)

    close([slope_of_value(0.5), slope_of_value(0.25)], [0.5, 0.25], 1e-6)


# What is not affine


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros_like(x))
    ref[...] = x * (1 - x)
    return ref[...].sum()


def test_a_function_that_uses_a_ref_is_nonlinear():
    solution = fgp.solve(most(through_a_ref))
    close(solution.x, [0.5, 0.5], 1e-6)
    assert not solution.certified


def test_a_ref_from_outside_is_refused_by_name():
    ref = jax.new_ref(jnp.ones(2))
    with pytest.raises(ValueError, match=r"Goal 'g'.*Ref"):
        most(lambda x: ref[...] @ x)


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(
            lambda x: lax.dot(x, jnp.ones(2, x.dtype), preferred_element_type=jnp.int64) + x[0],
            # JAX 0.12.2 deprecates a product that rounds, but still computes it.
            marks=pytest.mark.filterwarnings("ignore:Input type is incompatible with:DeprecationWarning"),
        ),
        lambda x: x.astype(int).sum() + x[0],
        lambda x: (jax.debug.callback(lambda: None), x.sum())[1],
    ],
)
def test_rounding_and_effects_are_not_affine(function):
    assert not most(function).goals[0].expr.is_affine


# Indices


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[jnp.arange(4) + 1].sum(),
        lambda x: x[2 * jnp.arange(3)] ** 2,
        lambda x: x[-jnp.arange(6)],
        lambda x: x[jnp.cumsum(jnp.ones(4, int))],
        lambda x: x[jnp.asarray(2.0 * 2).astype(int)],
        lambda x: x.reshape(2, 2)[:, jnp.arange(3)],
        lambda x: jnp.ones(3)[jnp.arange(4)] @ x,
        lambda x: x[jnp.arange(3)[jnp.arange(4)]],
        lambda x: jnp.where(x > 0, x[jnp.arange(4) + 1], 0),
        lambda x: jax.checkpoint(lambda x: x[jnp.arange(4) + 1])(x),
        lambda x: lax.fori_loop(0, 2, lambda _, total: total + x[jnp.arange(4) + 1], 0 * x),
        lambda x: lax.fori_loop(0, 4, lambda i, total: total + x[i + 1], 0 * x[0]),
        lambda x: lax.map(lambda i: x[i + 1], jnp.arange(4)),
    ],
)
def test_an_index_out_of_range_is_refused(function):
    with pytest.raises(ValueError, match=r"Goal 'g'.*out of range"):
        most(function, 4)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[(jnp.arange(4) + 1) % 4],
        lambda x: x[jnp.arange(4) - 1],
        lambda x: lax.map(lambda i: jnp.where(i < 3, x[i + 1], 0), jnp.arange(4)),
        lambda x: x.at[jnp.arange(4) + 1].get(mode="clip"),
        lambda x: jnp.where(jnp.arange(4) < 3, x[jnp.arange(4) + 1] * x, 0),
    ],
)
def test_an_index_that_wraps_is_clipped_on_purpose_or_is_masked_is_taken(function):
    x = jnp.arange(1.0, 5.0)
    close(evaluated(most(function, 4), x), function(x))


# Pickles

CENTRES = {"x": 0.25}


def hill(x, height=1.0):
    return height - ((x - CENTRES["x"]) ** 2).sum()


def test_a_model_with_a_nonlinear_function_is_pickled_and_copied():
    model = most(functools.partial(hill, height=2.0))
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        solution = fgp.solve(twin)
        close(solution.x, [0.25, 0.25], 1e-6)
        close(solution.value, [2], 1e-6)


def test_a_large_affine_lambda_is_pickled_as_its_coefficients():
    model = pickle.loads(pickle.dumps(most(lambda x: 2 * jnp.diff(x) + 1, 100)))
    close(evaluated(model, np.arange(100) ** 2), 4 * np.arange(99) + 3)


def test_a_function_that_cannot_be_pickled_or_has_changed_is_named(monkeypatch):
    with pytest.raises(pickle.PicklingError, match=r"Goal 'first'.*lambda.*top level"):
        pickle.dumps(pair(first=lambda x: x[0] ** 2))
    with pytest.raises(pickle.PicklingError, match="JAX transformation"):
        pickle.dumps(jax.tree.map(lambda leaf: 2 * leaf, most(hill)))
    stored = pickle.dumps(most(hill))
    monkeypatch.setitem(CENTRES, "x", 0.5)
    with pytest.raises(pickle.UnpicklingError, match=r"Goal 'g'.*has changed"):
        pickle.loads(stored)
