"""What a program holds once it is lowered for CUDA, which needs no GPU. It counts, and times nothing."""

from collections.abc import Iterator
from typing import Any

import jax
import workloads
from harness import report

import fgpjax as fgp
from fgpjax._base.loops import _STEPS_PER_TURN

# These end a fused kernel. Elementwise operations and gathers join their neighbours.
BOUNDARIES = "stablehlo.reduce", "stablehlo.dot_general", "stablehlo.scatter", "stablehlo.sort", "stablehlo.custom_call"


def count(call: str) -> None:
    """Linear plant(4,096). Its pivot loops are the innermost that rewrite a tableau and its variables' bounds."""
    work = workloads.plant(4_096)
    build = workloads.builder(work, 0)
    function = {
        "jit(sweep)": lambda rows: fgp.sweep(build, rows).objective,
        "jit(vmap(value_and_grad))": jax.vmap(jax.value_and_grad(lambda row: fgp.solve(build(**row)).objective.sum())),
    }[call]
    lowered = jax.jit(function).trace(work.scenarios).lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir()
    functions = {each.name.value: each.operation for each in module.body.operations}

    def inside(operation: Any) -> Iterator[Any]:  # noqa: ANN401 (MLIR's own)
        """At every depth, through calls."""
        if operation.name == "func.call":
            yield from inside(functions[operation.attributes["callee"].value])
        for block in (block for region in operation.regions for block in region.blocks):
            for each in block.operations:
                yield each.operation
                yield from inside(each.operation)

    def is_pivoting(loop: Any) -> bool:  # noqa: ANN401
        shapes = [str(result.type) for result in loop.results]
        return any("x27x42xf64" in shape for shape in shapes) and any("x3x69xf64" in shape for shape in shapes)

    def loops_in(operation: Any) -> list:  # noqa: ANN401
        return [each for each in inside(operation) if each.name == "stablehlo.while"]

    def boundaries(loop: Any) -> int:  # noqa: ANN401
        return sum(each.name in BOUNDARIES for each in inside(loop))

    loops = loops_in(functions["main"])
    steps = [loop for loop in loops if is_pivoting(loop) and not loops_in(loop)]
    turns = [next(loop for loop in loops if loops_in(loop) == [step]) for step in steps]
    pairs = zip(steps, turns, strict=True)
    each = [boundaries(step) + (boundaries(turn) - boundaries(step)) / _STEPS_PER_TURN for step, turn in pairs]
    report(f"`{call}`", lowered.as_text().count("\n"), len(loops), len(steps), max(each), 1 / _STEPS_PER_TURN)
