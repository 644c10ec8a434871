"""Record a release: `python tests/released/record.py FOLDER`, with that release's `fgpjax` importable.

It writes the public interface to `interface.json`, and one pickle for each thing that users store.
`test_released.py` holds every later version to them.
"""

import dataclasses
import functools
import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import fgpjax as fgp


def builder(wood=10.0):
    """Tables come first, and chairs get the wood that is left."""
    goals = [
        fgp.at_least([1, 0], 8, 0, name="tables"),
        fgp.at_least([0, 1], 8, 0, priority=2, name="chairs"),
    ]
    made = fgp.Variable(2, labels=["tables", "chairs"])
    return fgp.Model(made, goals, [fgp.Constraint([1, 1], upper=wood, name="wood")])


def every_part():
    """Each kind of variable, goal and membership, on one variable apiece."""
    variables = {
        "level": fgp.Variable(5, upper=[2, 4, 6, 8, 5], start=1.0),
        "open": fgp.Variable((), upper=3.5, integer=True),
    }
    bent = fgp.Piecewise([0, 0.5, 1], [0, 0.8, 1])
    goals = [
        fgp.at_least(lambda x: x["level"][0], 10, 0, membership=fgp.Exponential(-1.0), weight=2.0),
        fgp.at_least(lambda x: x["level"][1], 10, 0, membership=fgp.Logistic(4.0), hard=False),
        fgp.about(lambda x: x["level"][2], 10, 0, 20, membership=bent, minimum=0.1),
        fgp.at_most(lambda x: -x["level"][3], -10, 0, membership=fgp.Custom(functools.partial(pow, exp=2))),
        fgp.at_least(lambda x: x["level"][4] + x["open"], 10, name="crisp"),
    ]
    return fgp.Model(variables, goals)


def large(size=100):
    """A sparse matrix, and a function that is kept as a function."""
    rows = [
        fgp.Constraint(2 * sparse.eye_array(size), upper=np.arange(size)),
        fgp.Constraint(lambda x: x, upper=30),
    ]
    return fgp.Model(fgp.Variable(size), [fgp.at_least(np.ones(size), 10_000, 0)], rows)


CROPS = pd.Index(["wheat", "corn"], name="crop")
MONTHS = pd.period_range("2025-01", periods=2, freq="M", name="month")


def farm_parts():
    """A goal and constraints that are in no model yet, with their tables in other orders than the variables'."""
    margin = pd.Series({"corn": 2.0, "wheat": 3.0})
    room = pd.Series([9.0, 7.0], MONTHS[::-1])
    return {
        "goal": fgp.maximize({"sow": margin, "hire": -1}, name="profit"),
        "land": fgp.Constraint(lambda x: x["sow"].sum(axis=0), upper=room, labels=MONTHS, name="land"),
        "hands": fgp.Constraint({"sow": pd.Series({"corn": 0.5, "wheat": 1.0}), "hire": -2}, upper=0, name="hands"),
    }


def farm_variables():
    most = pd.DataFrame([[10.0, 10.0], [5.0, 5.0]], CROPS[::-1], MONTHS)
    return {"sow": fgp.Variable.over(CROPS, MONTHS, upper=most), "hire": fgp.Variable(())}


def farm():
    """Labels on every part."""
    goal, *constraints = farm_parts().values()
    return fgp.Model(farm_variables(), goal, constraints)


def risky_parts():
    """Each kind of uncertainty, as coefficients and as a bound."""
    mean = pd.Series({"corn": 1.0, "wheat": 2.0})
    draws = pd.DataFrame({"corn": [1.0, 1.0, 1.0, 1.0], "wheat": [0.0, 0.0, 1.0, 3.0]})
    cov = pd.DataFrame([[0.0, 0.0], [0.0, 0.25]], mean.index, mean.index)
    return {
        "goal": fgp.maximize(fgp.Triangular(mean, 3 * mean, 4 * mean), confidence=0.75, name="profit"),
        "water": fgp.Constraint(fgp.Normal(mean, cov=cov), upper=100, confidence=0.9, name="water"),
        "feed": fgp.Constraint(fgp.Samples(draws), upper=8, confidence=0.5, name="feed"),
        "seed": fgp.Constraint(pd.Series({"corn": 0, "wheat": 1}), upper=fgp.Triangular(1, 3, 4), name="seed"),
    }


def risky():
    goal, *constraints = risky_parts().values()
    return fgp.Model(fgp.Variable.over(CROPS), goal, constraints)


def shop(demand):
    """Stock is bought before the demand is known, and sells at a fuzzy price."""
    variables = {"stock": fgp.Variable.over(CROPS), "sell": fgp.Variable.over(CROPS, upper=demand)}
    takings = {"sell": fgp.Triangular(4, pd.Series({"corn": 5.0, "wheat": 7.0}), 8), "stock": -3}
    within_stock = fgp.Constraint(lambda x: x["sell"] - x["stock"], upper=0, labels=CROPS, name="stocked")
    return fgp.Model(variables, fgp.maximize(takings, name="profit"), within_stock)


DEMANDS = pd.DataFrame({"demand": [10.0, 20.0, 60.0], "note": ["dry", "fair", "wet"]}, ["low", "usual", "high"])


def labelled_results():
    """What the second release added, with the HiGHS engine."""
    highs = fgp.Highs()
    return {
        "farm_solution": fgp.solve(farm(), solver=highs),
        "risky_solution": fgp.solve(risky(), solver=highs),
        "shop_sweep": fgp.sweep(shop, DEMANDS, solver=highs, keep="note", sensitivity=True),
        "hedge": fgp.hedge(shop, DEMANDS, "stock", [0.25, 0.25, 0.5], solver=highs, compare=True, keep="note"),
    }


def results():
    """One of each result that a user can be handed."""
    scenarios = pd.DataFrame({"wood": [10.0, 12.0, -1.0]}, index=[1990, 2000, 2010])
    swept = fgp.sweep(builder, scenarios, sensitivity=True, chunk_size=4)
    explanation = fgp.explain(builder(-1.0))
    solution = fgp.solve(builder())
    return {
        "solution": solution,
        "goal result": solution["tables"],
        "sweep": swept,
        "sensitivity": swept[0].sensitivity,
        "sweep's sensitivity": swept.sensitivity,
        "payoff": fgp.payoff(builder()),
        "comparison": fgp.compare(builder()),
        "explanation": explanation,
        "requirement": explanation.conflict[0],
        "relaxation": explanation.relaxation[0],
        "model": builder(),
        "goal": builder().goals[0],
        "constraint": builder().constraints[0],
        "variable": builder().variables,
        **labelled_results(),
    }


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def _shown(default):
    return type(default).__name__ if dataclasses.is_dataclass(default) else repr(default)


def members(thing):
    """The public attributes, and for a method its arguments."""
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    inherited = {*dir(int), *dir(Exception)}
    found = {}
    for name in sorted({*fields, *dir(thing)} - inherited):
        if not name.startswith("_"):
            member = getattr(thing, name, None)
            found[name] = arguments(member) if inspect.isroutine(member) else None
    return found


def interface(examples):
    """The arguments and members of all that is public, and the columns of every frame."""
    public = {name: getattr(fgp, name) for name in fgp.__all__}
    classes = {name: thing for name, thing in public.items() if inspect.isclass(thing)}
    frames = {name: thing.to_frame() for name, thing in examples.items() if hasattr(thing, "to_frame")}
    return {
        "arguments": {name: arguments(thing) for name, thing in public.items() if thing is not fgp.Status},
        "members": {name: members(thing) for name, thing in (classes | examples).items()},
        "columns": {name: frame.columns.tolist() for name, frame in frames.items()},
        "statuses": {status.name: status.value for status in fgp.Status},
    }


def main(folder):
    examples = results()
    stored = {
        "model": builder(),
        "every_part": every_part(),
        "large": large(),
        "solution": examples["solution"],
        "sweep": examples["sweep"],
        "farm": farm(),
        "risky": risky(),
        "loose_parts": {"variables": farm_variables(), "hands": farm_parts()["hands"], "risky": risky_parts()},
        **{name: examples[name] for name in ("farm_solution", "risky_solution", "shop_sweep", "hedge")},
    }
    folder.mkdir(exist_ok=True)
    for name, thing in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    sections = [
        f' "{section}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for section, entries in interface(examples).items()
    ]
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
