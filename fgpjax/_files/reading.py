"""Open an LP, MPS or QPS file as a model."""

import gzip
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._base.messages import warn
from .._engines.highs.instance import library
from .._model.algebra.formula import Formula
from .._model.goals import Constraint
from .._model.labels import Axis
from .._model.model import Model
from .._model.sparsity import Triplets
from .._model.stating import maximize, minimize
from .._model.variables import Variable
from .formats import Format, logging_highs

_SENSE_ON_ONE_LINE = re.compile(r"^(OBJSENSE)[ \t]+(\S+)", re.MULTILINE)  # of which HiGHS misses `MAXIMIZE`


def read(path: str | os.PathLike) -> Model:
    """Open an LP, MPS or QPS file. It needs the extra `fgpjax[highs]`.

    The model has one `Variable`, whose labels are the columns' names, along an axis called `name`. Its one goal is
    called `objective`, and each row keeps its name.

    Args:
        path: a file that ends in `.lp`, `.mps` or `.qps`, which `.gz` may follow.

    Raises:
        ValueError: for a damaged file, or one with a part that would be lost, such as an SOS.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "shop.lp")
        ...     _ = path.write_text("max\\n 3 tables + chairs\\nst\\n wood: tables + chairs <= 10\\nend")
        ...     shop = fgp.read(path)
        >>> some_chairs = fgp.Constraint({"chairs": 1}, lower=4)
        >>> fgp.solve(fgp.Model(shop.variables, shop.goals, [*shop.constraints, some_chairs])).x.tolist()
        [6.0, 4.0]
    """
    try:
        return _as_model(_parsed(Path(path)))
    except (UnicodeDecodeError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged, is not UTF-8 text, or is not packed as its name says: {error}") from error


def _parsed(path: Path) -> Any:  # noqa: ANN401 (highspy has no types)
    kind = Format.of(path, (".lp", ".mps", ".qps"))
    highs, complaints = logging_highs()
    with kind.open(path, "rt", encoding="utf-8-sig") as file, tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, kind.plain_name)
        plain.write_text(_SENSE_ON_ONE_LINE.sub(r"\1\n \2", file.read()), encoding="utf-8")
        status = highs.readModel(str(plain))
    report = "\n".join(complaints).replace(str(plain), str(path))
    if status == library().HighsStatus.kError or "ignor" in report.lower():
        raise ValueError(f"{path} cannot be read whole. HiGHS says: {report}")
    if not highs.getNumCol():
        raise ValueError(f"{path} has no variables.")
    if report:
        warn(f"{path}: {report}")
    return highs.getModel()


def _as_model(parsed: Any) -> Model:  # noqa: ANN401 (highspy has no types)
    lp = parsed.lp_
    kinds = [kind.name for kind in lp.integrality_] or ["kContinuous"] * lp.num_col_
    x = Variable.over(
        Axis(_distinct(lp.col_names_, lp.num_col_), ("name",)),
        lower=lp.col_lower_,
        upper=lp.col_upper_,
        integer=np.isin(kinds, ("kInteger", "kSemiInteger")),
        semi_continuous=np.isin(kinds, ("kSemiContinuous", "kSemiInteger")),
    )
    objective = _times(Triplets.of_dense(np.array([lp.col_cost_]), np.arange(lp.num_col_)), x, np.array([lp.offset_]))
    if parsed.hessian_.dim_:
        objective = objective + _quadratic_part(_entries(parsed.hessian_), x)
    state = maximize if lp.sense_ == library().ObjSense.kMaximize else minimize
    rows = _times(_entries(lp.a_matrix_), x, np.zeros(lp.num_row_))
    names = _distinct([*lp.row_names_, "objective"], lp.num_row_ + 1)
    constraints = Constraint(rows, lp.row_lower_, lp.row_upper_, name=names[:-1])
    return Model(x, state(objective, name=names[-1:]), [constraints] if lp.num_row_ else [])


def _distinct(names: list[str], count: int) -> tuple[str, ...]:
    """HiGHS gives none if a file has one twice."""
    return Axis(tuple(names if len(names) == count else map(str, range(count)))).texts


def _entries(matrix: Any) -> Triplets:  # noqa: ANN401 (highspy has no types)
    """Of a matrix that is stored by column."""
    columns = np.repeat(np.arange(len(matrix.start_) - 1), np.diff(matrix.start_))
    return Triplets(np.array(matrix.index_, int), columns, np.array(matrix.value_, float))


def _times(entries: Triplets, x: Variable, constant: np.ndarray) -> Formula:
    return Formula.of_matrix(x, entries.without_known_zeros(), constant)


def _quadratic_part(triangle: Triplets, x: Variable) -> Formula:
    """`x' Q x / 2`, from the lower triangle of `Q`."""
    halved = triangle._replace(values=np.where(triangle.rows == triangle.columns, 0.5, 1) * triangle.values)
    used = np.unique(halved.without_known_zeros().rows)
    products = Formula.of_source(x).picked(used) * _times(halved, x, np.zeros(x.shape)).picked(used)
    return products.summed(np.zeros(len(used), int), 1)
