"""Input that could be misread is understood, refused or warned of. The suite turns any other warning into an error."""

import collections
import datetime
import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, pair

import fgpjax as fgp

pytestmark = pytest.mark.usefixtures("default_mode")

TOTAL = fgp.at_least(np.ones(3), 100, 0)


def capped(rows):
    return fgp.Model(fgp.Variable(3, upper=10), [TOTAL], rows)


def test_lambdas_made_in_a_loop_are_warned_of_at_the_users_line():
    made_first = [functools.partial(lambda scale, x: scale * x[i], 1.0) for i in range(3)]  # noqa: B023
    for rows in (
        [fgp.Constraint(lambda x: x[i], upper=2) for i in range(3)],  # noqa: B023
        [fgp.Constraint(lambda x, j=j: x[i] + x[j], upper=2) for j, i in enumerate([1, 2])],  # noqa: B023
        [fgp.Constraint(function, upper=2) for function in made_first],
    ):
        with pytest.warns(UserWarning, match=r"'constraint_1' and Constraint 'constraint_2'.*`i`.*i=i") as heard:
            capped(rows)
        assert len(heard) == 1 and heard[0].filename == __file__


def test_a_loop_at_the_prompt_is_warned_of_too():
    scope = {"fgp": fgp, "rows": []}
    exec("for i in range(3): rows.append(fgp.Constraint(lambda x: x[i], upper=2))", scope)
    with pytest.warns(UserWarning, match="last value of `i`"):
        capped(scope["rows"])


def test_functions_from_one_line_that_are_right_are_left_in_peace():
    weights = np.array([1.0, 2.0, 3.0])
    for factor in (1.0, 2.0):
        bound = [fgp.Constraint(lambda x, i=i: factor * x[i], upper=2) for i in range(3)]  # noqa: B023
        lazy = (fgp.Constraint(lambda x: factor * x[i], upper=2) for i in range(3))  # noqa: B023
        for rows in (bound, lazy):
            close(np.vstack([row.expr.matrix for row in capped(rows).constraints]), factor * np.eye(3))
    capped([fgp.Constraint(lambda x: weights @ x, upper=cap) for cap in (5, 6)])


def test_a_constraint_with_no_bounds_is_warned_of():
    for bounds in ((), (None, None)):
        with pytest.warns(UserWarning, match="'spare' has no bounds"):
            fgp.Constraint([1, 1], *bounds, name="spare")
    assert fgp.Constraint([1, 1], upper=np.inf).upper == np.inf


def test_flat_coefficients_on_a_dict_in_another_order_are_warned_of():
    one, goal = fgp.Variable(()), fgp.at_least([50, 10], 1_000, 0, name="profit")
    for variables in ({"tables": one, "chairs": one}, [{"tables": one, "chairs": one}]):
        with pytest.warns(UserWarning, match=r"'profit'.*sorted order: \S*chairs, \S*tables"):
            fgp.Model(variables, [goal])
    fgp.Model({"chairs": one, "tables": one}, [goal])
    fgp.Model(collections.OrderedDict(tables=one, chairs=one), [goal])
    fgp.Model({"tables": one, "chairs": one}, [fgp.at_least(lambda x: x["tables"], 1, 0)])


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        (np.ma.masked_equal([2.0, -999.0], -999.0), "masked cell"),
        ([np.ma.masked_equal([2, -999], -999)], "masked cell"),
        ([1.0, np.ma.masked], "masked cell"),
        (pd.Series(pd.to_timedelta(["2h", "3h"])), "durations"),
        (pd.DataFrame({"a": [1.0], "b": pd.to_timedelta(["2h"])}), "durations"),
        (pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02"], utc=True)), "dates"),
        (np.array([2, 3], "m8[h]"), "durations"),
        ([1.0, np.timedelta64(3, "h")], "durations"),
        ([datetime.timedelta(hours=2)] * 2, "durations"),
    ],
)
def test_masked_cells_and_times_are_refused(numbers, words):
    with pytest.raises(ValueError, match=f"Goal 'first'.*{words}"):
        pair(first=numbers)
    with pytest.raises(ValueError, match=f"upper bound.*{words}"):
        pair(upper=numbers)


def test_a_masked_array_with_nothing_masked_is_read():
    close(pair(upper=np.ma.masked_equal([2.0, 3.0], -999.0)).variables.upper, [2, 3])


def shifts(hours=100.0, share=0.1, early=1, late=0):
    return fgp.Model(fgp.Variable(1, upper=hours * (1 - share) * (early + late)), [fgp.at_least([1], 500, 0)])


def sweep(scenarios, build=shifts):
    return fgp.sweep(build, scenarios, chunk_size=1)


def test_an_index_named_after_an_argument_is_pointed_out():
    table = pd.DataFrame({"hours": [100], "share": [0.25], "plant": ["north"]})
    for index in (["share", "plant"], "share"):
        indexed = table.set_index(index)[["hours"]]
        with pytest.warns(UserWarning, match=r"'share' is the scenarios' index.*reset_index\('share'\)"):
            fgp.sweep_chunks(shifts, indexed)
    with pytest.raises(ValueError, match=r"needs 'share'.*reset_index\('share'\)"):
        sweep(indexed, lambda hours, share: shifts(hours, share))


@pytest.mark.parametrize(
    ("cell", "option", "number"),
    [
        ("25%", """converters={'hours': lambda cell: float(cell.strip(" %")) / 100}""", 0.25),
        ("3,400", 'thousands=","', 3_400),
        ("1,234,567.5", 'thousands=","', 1_234_567.5),
        ("0,25", 'decimal=","', 0.25),
        ("1.234,5", 'thousands=".", decimal=","', 1_234.5),
        ("-", "na_values=['-']", np.nan),
    ],
)
def test_a_text_column_is_refused_with_its_first_bad_cell_and_the_option_that_mends_it(cell, option, number):
    def read(**options):
        return pd.read_csv(io.StringIO(f'name,hours\na,7\nb,"{cell}"\n'), index_col="name", **options)

    with pytest.raises(ValueError, match="'hours' holds text") as caught:
        sweep(read())
    assert f"row 'b' has {cell!r}" in str(caught.value) and f"`{option}`" in str(caught.value)
    assert "index" not in str(caught.value)
    close(read(**eval(f"dict({option})"))["hours"]["b"], number)


def test_a_text_column_that_build_does_not_take_may_label_the_rows():
    with pytest.raises(ValueError, match=r"set_index\('name'\)"):
        sweep(pd.DataFrame({"hours": [1], "name": ["north"]}))


def test_yes_no_and_narrow_columns_add_as_numbers():
    close(sweep(pd.DataFrame({"early": [True, True], "late": [True, False]})).x, [[180], [90]], 1e-4)
    narrow = np.array([100], np.int8)
    close(sweep({"early": narrow, "late": narrow}, functools.partial(shifts, 1.0)).x, [[180]], 1e-4)


def test_yes_no_columns_that_are_negated_stay_booleans():
    close(sweep({"shut": [True, False]}, lambda shut: shifts(early=jnp.where(~shut, 2, 1))).x, [[90], [180]], 1e-4)
    with pytest.warns(UserWarning, match=r"\['a', 'b'\] as booleans"):
        fgp.sweep_chunks(lambda a, b: shifts(early=~a, late=b), {"a": [True], "b": [True]})


@pytest.mark.slow
def test_an_invalid_scenario_shows_no_plan_and_is_found_under_a_trace_too():
    def build(early, unused):
        return shifts(early=jnp.array([1.0, 2.0])[early])

    scenarios = {"early": np.ma.masked_equal([1, -1, 0], -1), "unused": np.array([0, 0, np.nan])}
    for result in (sweep(scenarios, build), jax.jit(lambda: sweep(scenarios, build))()):
        assert result.status.tolist() == [fgp.Status.SOLVED, fgp.Status.INVALID_INPUT, fgp.Status.INVALID_INPUT]
        close(result.x, [[180], [np.nan], [np.nan]], 1e-4)
        assert np.isnan(result.value[1:]).all() and np.isnan(result.shortfall[1:]).all()


def test_a_scenario_past_the_end_is_an_index_error():
    batch = jax.tree.map(lambda *each: jnp.stack(each), fgp.solve(pair()), fgp.solve(pair(high=[9, 1])))
    close(batch[-1].x, [8, 1], 1e-6)
    assert len(list(batch)) == 2
    for key in (99, -3, np.array([0, 2]), jnp.array(2)):
        with pytest.raises(IndexError):
            batch[key]


def test_reports_and_frames_keep_the_digits_that_32_bits_lose():
    def loan(most):
        return pair(high=np.inf, targets=(2 * 123_456_789, 8), upper=jnp.stack([most, 0.2]) if traced else [most, 0.2])

    traced = False
    solution = fgp.solve(loan(123_456_789))
    assert solution.x.dtype == np.float32 and solution.x[0] == 123_456_792
    assert "123,456,789" in str(solution) and "246,913,578" in str(solution)
    assert "123,456,789" in str(fgp.compare(loan(123_456_789)))
    assert solution.to_frame()[["x[0]", "x[1]"]].to_numpy().tolist() == [[123_456_789, 0.2]]
    assert jax.tree.map(lambda leaf: 0 * leaf, solution).to_frame()["x[0]"].item() == 0
    traced = True
    result = sweep({"most": [123_456_789.0]}, loan)
    assert result.x.dtype == np.float32
    assert result[0].to_frame()[["most", "x[0]", "x[1]"]].to_numpy().tolist() == [[123_456_789, 123_456_789, 0.2]]


@pytest.mark.slow
def test_known_numbers_are_not_rounded_beside_a_traced_one():
    def second(weight):
        goals = [
            fgp.at_least([1], 500_000_040, 500_000_000),
            fgp.at_most([1], weight * 1e8, 1e9, priority=2),
        ]
        return fgp.solve(fgp.Model(fgp.Variable(1, upper=500_000_010), goals)).achievement[0]

    close(jax.jit(second)(1.0), 0.25)


def distances(terms, *, as_loop):
    a, b = np.random.default_rng(0).random((2, terms))
    if as_loop:
        return lambda x: sum(jnp.sqrt((x[0] - a[i]) ** 2 + (x[1] - b[i]) ** 2) for i in range(terms))
    return lambda x: jnp.sum(jnp.hypot(x[0] - a, x[1] - b))


def test_a_long_nonlinear_loop_is_warned_of_at_once_by_name_and_with_the_array_form():
    with pytest.warns(UserWarning, match=r"'travel' has [\d,]+ operations.*jnp\.sum\(jnp\.hypot"):
        fgp.Model(fgp.Variable(2), [fgp.at_most(distances(100, as_loop=True), 1, 99, name="travel")])


def test_a_short_loop_a_linear_loop_and_an_array_of_any_length_are_not():
    for expr in (
        distances(10, as_loop=True),
        distances(5_000, as_loop=False),
        lambda x: sum(i * x[0] for i in range(500)),
    ):
        assert fgp.Model(fgp.Variable(2), [fgp.at_most(expr, 1, 99)]).goals
