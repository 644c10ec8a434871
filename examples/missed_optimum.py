"""The optimum that the paper's solver missed: the hierarchy with convex memberships, local answer beside proved one."""

import numpy as np
from textile_model import textile

import fgpjax as fgp


def main() -> None:
    model, method = textile(alpha=0.1, rate=1.0, minimums=0.9), fgp.Hierarchy()
    local = fgp.AugmentedLagrangian(global_search=False)
    # A local solver ends on the peak nearest its start. This start has every product near its usual minimum.
    answers = {
        "local": fgp.solve(model, method, solver=local, warm_start=np.array([25_000.0, 40_000.0, 10_000.0])),
        "proved": fgp.solve(model, method),
    }
    print(fgp.Comparison(answers))
    for label, answer in answers.items():
        print(f"{label}: certified={bool(answer.certified)}, {int(answer.nodes)} nodes")


if __name__ == "__main__":
    main()
