"""What it costs the textile mill to be surer of its profit. The picture is saved as `confidence.png`."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from textile_model import textile

import fgpjax as fgp


def main() -> None:
    result = fgp.sweep(functools.partial(textile, 0.1, minimums=0.9), {"confidence": np.linspace(0, 1, 201)})
    print(result)
    fgp.plot_sweep(result, "confidence")
    plt.savefig("confidence.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
