"""Run the benchmarks and print Markdown tables: `python benchmarks/run.py [section ...]`. It needs Linux."""

import argparse
import importlib
import multiprocessing
import os
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "examples"))

ON_TWO_CORES = "sweeps.two_cores", "busy.beside_other_work"
# The other sections show compiled code, as a long piece of work gets it.
AS_IT_COMES = "algebra", "first", "bounds", "expressions", "engines", "million", "hedge"
ENGINE_MODELS = (
    "textile, rate 0",
    "plant, rate -1",
    "production plan, rate 0",
    "transport(316), rate 0",
    "20 convex goals",
    "10 integers",
    "depots",
)
SECTIONS = {
    "sweeps": (
        "workload | peer | fgpjax µs | peer µs | speed-up | difference per level | compiling s | peak MiB",
        [
            ("sweeps.against_peers", "textile", 100_000, -1.0, ["slsqp", "ipopt"]),
            ("sweeps.against_peers", "textile", 100_000, 0.0, ["highs", "slsqp", "moreau", "qpax"]),
            ("sweeps.against_peers", "plant", 2_000, -1.0, ["slsqp", "ipopt"]),
            ("sweeps.against_peers", "plant", 2_000, 0.0, ["highs", "moreau", "qpax"]),
            ("sweeps.against_peers", "large_plant", 500, 0.0, ["highs"]),
            ("sweeps.against_peers", "worn_plant", 2_000, 0.0, ["highs"]),
            ("sweeps.against_peers", "plant", 200, -1.0, ["slsqp", "ipopt"], True),
            ("sweeps.against_peers", "textile", 20_000, 1.0, ["scip", "slsqp"]),
        ],
    ),
    "portfolios": (
        "covariance | peer | fgpjax µs | peer µs | speed-up | difference per level | first call s",
        [("portfolios.beside_peers", 1_000, has_own_covariance) for has_own_covariance in (False, True)],
    ),
    "algebra": (
        "model | fgpjax s | linopy s | ratio | fgpjax MiB | linopy MiB | ratio | rows | difference",
        [("algebra.beside_linopy", name) for name in ("network", "plan")],
    ),
    "bounds": (
        "backend | first call s | manylp's s | again s | manylp's s | speed-up | difference per level",
        [("sweeps.of_bounds", 100_000, backend) for backend in ("as it comes", "compiled")],
    ),
    "sizes": (
        "variables | constraints | goals | scenarios | pivots | fgpjax µs | HiGHS µs | speed-up | difference per level",
        [("sizes.speed_ups",)],
    ),
    "traced": (
        "call | fgpjax µs | HiGHS µs | speed-up | difference per level | first call s",
        [("gradients.beside_highs", call) for call in ("vmap", "sweep", "value_and_grad")],
    ),
    "cuda": (
        "call | lines of StableHLO | loops | pivot loops | reductions and products a pivot | conditions read a pivot",
        [("lowering.count", call) for call in ("jit(sweep)", "jit(vmap(value_and_grad))")],
    ),
    "rollout": (
        "hours | steps: first, later | solve ms | with gradient, ratio | difference | MiB | MiB a solve",
        [("gradients.rollout", hours) for hours in (48, 192)],
    ),
    "first": (
        "first call | peer | fgpjax s | peer s | speed-up | difference per level",
        [
            ("first_calls.beside_a_peer", "textile", 100_000, 0.0, "highs"),
            ("first_calls.beside_a_peer", "textile", 100_000, -1.0, "slsqp"),
            ("first_calls.beside_a_peer", "plant", 2_000, 0.0, "highs"),
            ("first_calls.beside_a_peer", "plant", 2_000, -1.0, "slsqp"),
            ("first_calls.beside_a_peer", "plant", 1, 0.0, "highs"),
            ("first_calls.beside_a_peer", "textile", 20_000, 1.0, "scip"),
            ("first_calls.beside_a_peer", "textile", 1, 1.0, "scip"),
            ("first_calls.training_step",),
            ("first_calls.second_derivative",),
        ],
    ),
    "expressions": (
        "terms | with arrays, s | peak MiB | as a loop, s | peak MiB | warned | difference",
        [("first_calls.long_expression", terms) for terms in (10, 30, 100)],
    ),
    "agreement": (
        "workload | solved | largest difference from HiGHS per level",
        [("sweeps.every_scenario", "textile", 100_000), ("sweeps.every_scenario", "plant", 2_000)],
    ),
    "latency": (
        "workload | fgpjax µs | HiGHS µs | speed-up | largest difference per level | first call s",
        [("sweeps.latency", "textile"), ("sweeps.latency", "plant")],
    ),
    "scaling": (
        "measure | result",
        [
            ("sweeps.two_cores", "textile", 100_000),
            ("sweeps.two_cores", "plant", 1_000),
            ("sweeps.scaling",),
            ("sweeps.persistent_cache",),
        ],
    ),
    "gradients": (
        "workload | solve µs | with gradient µs | ratio | speed-up over SciPy | difference | KiB per scenario",
        [("gradients.small", "textile", 1_000), ("gradients.small", "plant", 64), ("gradients.large", 100)],
    ),
    "search": (
        "model | median s | median nodes | most nodes | proved | largest gap",
        [
            *(("search.growth", goals, 0) for goals in (5, 10, 20, 40)),
            *(("search.growth", 6, n) for n in (10, 30, 60, 120)),
        ],
    ),
    "large": (
        "model | peer | fgpjax s | peer s | speed-up | difference per level | first call s | peak MiB",
        [("large.against_peer", sites, rate) for rate in (0.0, -1.0) for sites in (None, 100, 316)],
    ),
    "engines": (
        "model | default: first s | again s | `Highs()`: first s | again s | difference per level",
        [
            *(("engines.one_solve", name) for name in ENGINE_MODELS),
            ("engines.one_sweep", "plant", 2_000),
            ("engines.one_sweep", "large_plant", 500),
        ],
    ),
    "million": (
        "model | `Highs()` s | HiGHS itself s | ratio | difference per level | peak MiB",
        [("engines.beside_highs_itself", 1_000)],
    ),
    "hedge": (
        "scenarios | engine | fgpjax s | HiGHS itself s | ratio | difference per level | first call s | peak MiB",
        [("hedging.beside_highs", count, engine) for engine in ("Highs()", "default") for count in (100, 1_000)],
    ),
    "busy": ("call | quiet s | busy s | ratio", [("busy.beside_other_work", 100)]),
    "paths": (
        "variables | pivots ms | dense ms | matrix-free ms | largest difference per level",
        [("large.crossover", n) for n in (30, 100, 200)],
    ),
}


def measure(section: str, task: str, *arguments: object) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    if section not in AS_IT_COMES:
        importlib.import_module("harness").compile_at_once()
    module, function = task.split(".")
    getattr(importlib.import_module(module), function)(*arguments)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    sections = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    cores, failed = sorted(os.sched_getaffinity(0)), False
    for section in sections:
        head, tasks = SECTIONS[section]
        print(f"\n## {section}\n\n| {head} |\n|{' --- |' * (head.count('|') + 1)}", flush=True)
        for task in tasks:
            count = 2 if task[0] in ON_TWO_CORES else 1
            os.sched_setaffinity(0, cores[:count])
            threads = str(count if section == "busy" else 1)
            os.environ |= {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(section, *task))
            process.start()
            process.join()
            failed |= process.exitcode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
