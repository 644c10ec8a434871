"""The types of arrays, named by their shapes.

A vector's type says what it has one entry for. Any other array is a plain `jax.Array`, with its shape beside it in
brackets, as in `[levels, rows]`. In the solver, "variables" are the user's followed by the lifted ones.
"""

from typing import Annotated, Any, TypeAlias

import jax
import numpy as np

Scalar: TypeAlias = Annotated[jax.Array, "[]"]
Flag: TypeAlias = Annotated[jax.Array, "[], of bool"]
PerVariable: TypeAlias = Annotated[jax.Array, "[variables]"]
PerRow: TypeAlias = Annotated[jax.Array, "[rows]"]
PerLevel: TypeAlias = Annotated[jax.Array, "[levels]"]
PerGoal: TypeAlias = Annotated[jax.Array, "[goals]"]
PerCurve: TypeAlias = Annotated[jax.Array, "[curved memberships]"]

# A user's numbers stay in NumPy while they are known, which keeps their 64 bits in either of JAX's modes.
Numbers: TypeAlias = np.ndarray | jax.Array

# Any nest of containers and records with arrays for leaves. Python's types cannot spell that.
PyTree: TypeAlias = Any

LARGEST_EXACT_IN_32_BITS = 2**24
