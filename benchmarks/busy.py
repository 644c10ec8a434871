"""What a solve costs while other programs hold all the cores but one, with OpenBLAS's threads left on."""

import os
import subprocess
import sys

import jax
import workloads
from harness import in_turns, pick, report

import fgpjax as fgp

SPIN = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"


def beside_other_work(sites: int) -> None:
    work = workloads.transport(sites)
    build, row = workloads.builder(work, 0), pick(work, 0)
    jitted = jax.jit(lambda target: fgp.solve(build(**row | {"target": target})).objective)
    model = build(**row)
    calls = {"solve": lambda _: fgp.solve(model).objective, "under the user's jit": lambda _: jitted(row["target"])}
    in_turns(calls, 1)
    quiet = in_turns(calls, 7)
    others = [subprocess.Popen([sys.executable, "-c", SPIN]) for _ in range(len(os.sched_getaffinity(0)) - 1)]
    try:
        busy = in_turns(calls, 7)
    finally:
        for process in others:
            process.kill()
    for name in calls:
        report(f"transport({sites}), {name}", quiet[name][0], busy[name][0], busy[name][0] / quiet[name][0])
