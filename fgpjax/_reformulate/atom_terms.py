"""The atoms' part of the assembly: take their terms out of the affine rows, and say where their definitions are."""

import numpy as np
from jax import Array

from .._base.backend import xp
from .._jax.atoms import Atom
from .._model.structure import AtomVariables
from .._model.table import Table
from .._problem.atoms import AtomPlaces, Atoms
from .._problem.functions import Copies
from .._problem.record import ABSENT, Definitions
from .lifting import Lifting
from .scheme import Scheme

_NONE = np.zeros(0, int)


def place_atoms(lifting: Lifting, copies: Copies) -> AtomPlaces:
    """The terms are the affine expressions' entries in the atoms' columns."""
    if (own := lifting.structure.atoms) is None:
        return AtomPlaces(_NONE, _NONE, _NONE, _NONE, _NONE, _NONE, _NONE, _NONE)
    order = _curves_then_quotients(own)
    variables = own.variables[order]
    is_ratio = own.kinds == Atom.RATIO
    numbers = np.full(len(lifting.table.lower), ABSENT)
    numbers[variables] = np.arange(len(variables))
    is_term = numbers[copies.columns] != ABSENT
    return AtomPlaces(
        variables=variables,
        kinds=_engines_kinds(own)[order],
        definitions=lifting.constraint_rows[own.definitions[order]],
        denominators=own.divisors[own.kinds == Atom.QUOTIENT],
        ratios=own.variables[is_ratio],
        ratio_rows=lifting.constraint_rows[own.definitions[is_ratio]],
        rows=copies.rows[is_term],
        atoms=numbers[copies.columns[is_term]],
    )


def _engines_kinds(own: AtomVariables) -> np.ndarray:
    return np.where(own.kinds == Atom.EIGENSQUARE, Atom.SQUARE, own.kinds)


def _curves_then_quotients(own: AtomVariables) -> np.ndarray:
    """The numbers of the helpers that enter rows through an atom, sorted by kind."""
    kinds = _engines_kinds(own)
    order = np.argsort(kinds, kind="stable")
    return order[kinds[order] <= Atom.QUOTIENT]


def assemble_atoms(table: Table, places: AtomPlaces, coefficients: Array, width: int) -> Atoms | None:
    own = table.structure.atoms
    numbers = table.atom_numbers
    if own is None or numbers is None or not len(places.variables):
        return None
    order = _curves_then_quotients(own)
    return Atoms(
        coefficients=coefficients,
        exponents=numbers.exponents[order],
        is_one_sided=table.lower[places.variables] >= 0,
        floors=numbers.floors[np.searchsorted(own.variables, places.denominators)],
        obeys_dcp=numbers.convexity[order] > 0,
        is_convex=xp.all(numbers.convexity > 0),
        origin=xp.zeros(width),
        scale=xp.ones(width),
        inside=xp.zeros(len(places.variables)),
        places=places,
    )


def definitions_of(lifting: Lifting) -> Definitions | None:
    own = lifting.structure.atoms
    if own is None or not (is_defined := own.definitions != ABSENT).any():
        return None
    rows = lifting.constraint_rows
    return Definitions(
        variables=own.variables[is_defined],
        rows=rows[own.definitions[is_defined]],
        depth=own.depth,
        denominators=own.variables[own.kinds == Atom.DENOMINATOR],
        cleared=rows[own.cleared],
    )


def floors_of(table: Table) -> Array | None:
    """The least that each denominator is known to be."""
    own = table.structure.atoms
    if own is None or table.atom_numbers is None or Atom.DENOMINATOR not in own.kinds:
        return None
    return table.atom_numbers.floors[np.flatnonzero(own.kinds == Atom.DENOMINATOR)]


def summed_ratios(lifting: Lifting, scheme: Scheme) -> np.ndarray:
    """The values that are ratios, and that the scheme may trade against something else. Those have local optima."""
    own = lifting.structure.atoms
    if own is None:
        return _NONE
    owners = own.owners[own.kinds == Atom.RATIO]
    is_alone = scheme._ranks_alone(lifting.structure) & ~lifting.is_fully_credited
    return owners[~np.isin(owners, np.flatnonzero(is_alone))]
