import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, pair

import fgpjax as fgp

pytestmark = pytest.mark.quick

ROW, BOTH = [1.0, 1.0], np.eye(2)


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (lambda: fgp.at_least(ROW, 5, 5, name="g"), "limit 5 must be below its target 5"),
        (lambda: fgp.at_least(ROW, 5, 9, name="g"), "use `at_most`"),
        (lambda: fgp.at_most(ROW, 5, 1, name="g"), "must be above its target"),
        (lambda: fgp.about(ROW, 5, 6, 9, name="g"), "must be below its target"),
        (lambda: fgp.about(ROW, 5, 1, name="g"), "one side only"),
        (lambda: fgp.at_least(BOTH, [5, 1], [1, 2], name=["f", "g"]), "limit 2 must be below"),
        (lambda: fgp.at_least(ROW, np.nan, 1, name="g"), "target is nan"),
        (lambda: fgp.at_least(ROW, 5, -np.inf, name="g"), "limit is -inf"),
        (lambda: fgp.at_least(ROW, "five", 1, name="g"), "real number"),
        (lambda: fgp.at_least([1, np.nan], 5, 1, name="g"), "NaN or infinite coefficient"),
        (lambda: fgp.at_least(lambda x: np.nan * x[0], 5, 1, name="g"), "NaN or infinite coefficient"),
        (lambda: fgp.at_least([1, 2, 3], 5, 1, name="g"), "has 2 variables"),
        (lambda: fgp.at_least(lambda x: np.ones(3) @ x, 5, 1, name="g"), "cannot be evaluated"),
        (lambda: fgp.at_least(lambda x: x[2], 5, 1, name="g"), "cannot be evaluated"),
        (lambda: fgp.at_least(lambda x: x[np.array([0, 2])], 5, 1, name="g"), "out of range"),
        (lambda: fgp.at_least(lambda x: x[0] > 1, 5, 1, name="g"), "returns bool"),
        (lambda: fgp.at_least(BOTH, [5, 5, 5], 1, name="g"), r"target has shape \(3,\)"),
        (lambda: fgp.at_least(ROW, 5, 1, weight=-1, name="g"), "weight is -1"),
        (lambda: fgp.at_least(ROW, 5, 1, minimum=1.5, name="g"), "minimum is 1.5"),
        (lambda: fgp.at_least(ROW, 5, 1, priority=0, name="g"), "whole number"),
        (lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Linear, name="g"), "Give an instance"),
        (lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Exponential(np.nan), name="g"), "rate is nan"),
        (lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Logistic(0), name="g"), "steepness is 0"),
        (lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Piecewise([0, 2], [0, 1]), name="g"), "end at 1"),
        (
            lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Piecewise([0, 0.4, 0.6, 1], [0, 0.7, 0.5, 1]), name="g"),
            "not fall",
        ),
        (lambda: fgp.at_least(ROW, 5, 1, membership=fgp.Custom(jnp.cos), name="g"), "increasing"),
    ],
)
def test_a_bad_goal_is_refused_by_name(goal, words):
    with pytest.raises(ValueError, match=f"Goal 'g'.*{words}"):
        fgp.solve(fgp.Model(fgp.Variable(2), [goal()]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fgp.Model(fgp.Variable(2), []), "no goals"),
        (lambda: fgp.Model({}, [fgp.at_least(ROW, 1)]), "no variables"),
        (lambda: fgp.Model(fgp.Variable(2), [fgp.at_least(ROW, 1, name="g")] * 2), "'g' is a duplicate"),
        (
            lambda: fgp.Model(fgp.Variable(2), [fgp.at_least(BOTH, 1, name="g"), fgp.at_least(ROW, 1, name="g[1]")]),
            "duplicate",
        ),
        (lambda: fgp.Model(fgp.Variable(2), [fgp.Constraint(ROW, 1)]), "Make it with `at_least`"),
        (lambda: fgp.Model(fgp.Variable(2), [fgp.at_least(BOTH, 1, name=["a"])]), "1 names for 2 values"),
        (lambda: pair(lower=[0, 3], upper=2, labels=["a", "b"]), r"'x\[b\]': its lower bound 3 is above"),
        (lambda: pair(low=11), r"Constraint 'row\[0\]': its lower bound 11 is above"),
        (lambda: pair(high=np.nan), "upper bound is nan"),
        (lambda: pair(lower=[0, 0, 0]), r"lower has shape \(3,\)"),
        (lambda: pair(labels=["a"]), "labels"),
        (lambda: fgp.Variable(2.5), "shape is 2.5"),
        (lambda: fgp.solve(pair(limits=(0, None)), fgp.MaxMin()), "'second' is crisp"),
        (lambda: fgp.solve(pair(limits=(0, None)), fgp.Hierarchy()), "'second' is crisp"),
        (lambda: fgp.solve(pair(), fgp.MaxMin), "Give an instance"),
        (lambda: fgp.solve(pair(), fgp.Lexicographic([0.1] * 3)), "has 2 levels"),
        (lambda: fgp.solve(pair(), fgp.Importance([("first", "slightly", "third")])), "'third'"),
        (lambda: fgp.solve(pair(), warm_start=np.zeros(3)), "warm_start"),
        (lambda: fgp.Lexicographic(-1), "slack is -1"),
        (lambda: fgp.Blend(2), "gamma is 2"),
        (lambda: fgp.Importance([("a", "very", "b")]), "malformed"),
        (lambda: fgp.AugmentedLagrangian(tolerance=0), "tolerance is 0"),
        (lambda: fgp.AugmentedLagrangian(max_steps=0.5), "max_steps"),
        (lambda: fgp.AugmentedLagrangian(pivots="no"), "pivots"),
        (lambda: fgp.AugmentedLagrangian(inner="simplex"), "Choose one of"),
    ],
)
def test_other_mistakes_name_their_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_traced_mistake_spoils_only_its_own_lane():
    solution = jax.vmap(lambda target: fgp.solve(pair(targets=(target, 8))))(jnp.array([8.0, -1.0, jnp.nan, 4.0]))
    assert solution.status.tolist() == [0, fgp.Status.INVALID_INPUT, fgp.Status.INVALID_INPUT, 0]
    close(solution.achievement, [[1, 0.25], [np.nan] * 2, [np.nan] * 2, [1, 0.75]])
    assert solution.steps[1:3].tolist() == [0, 0]


def test_numbers_may_be_lists_series_or_arrays():
    model = pair(
        pd.DataFrame([[1, 1], [0, 0]]),
        high=pd.Series([10, 5], dtype="Int64"),
        first=jnp.array([1, 0]),
        labels=pd.Index(["a", "b"]),
    )
    close(fgp.solve(model).x, [8, 2])


def test_every_status_says_what_to_do():
    advice = {
        "SOLVED": "`certified`",
        "INFEASIBLE": "`explain(model, method)`",
        "NOT_CONVERGED": "`max_steps`",
        "NON_FINITE": "Bound the variables",
        "INVALID_INPUT": "outside `jit`",
        "UNBOUNDED": "Add the bound",
        "BROKEN": "`violations`",
    }
    for status in fgp.Status:
        assert advice[status.name] in status.message
    with pytest.raises(fgp.SolveError, match=r"INFEASIBLE.*explain") as caught:
        fgp.solve(pair(limits=(6, 6))).raise_for_status()
    assert caught.value.status == fgp.Status.INFEASIBLE
