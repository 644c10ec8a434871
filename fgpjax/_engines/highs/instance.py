"""The only module that speaks to HiGHS. Its objects are kept from solve to solve, and changed in place."""

import contextlib
import enum
import functools
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.messages import optional
from .clock import Clock
from .task import Bounds, Entries

ReturnCode: TypeAlias = Any  # a `HighsStatus`

_MOST_CHANGED_ENTRIES = 100  # each takes a call, so past this it is faster to pass the matrix again
_MOST_KEPT_ENTRIES = 500_000  # between solves, since HiGHS then holds some hundreds of MiB
_WATCHED_ENTRIES = 20_000  # a smaller linear programme is over before anyone could wish to stop it

_OPTIONS = {
    "output_flag": False,
    "simplex_scale_strategy": 0,  # the model is scaled, and HiGHS would keep one scenario's factors for the next
    "mip_rel_gap": 0.0,
}
_FOR_HARD_SEARCHES = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)
_USUAL_TOLERANCE = 1e-7
_PRIMAL_OR_DUAL = 0  # a simplex strategy: whichever suits the basis
_DUAL = 1
_AGGREGATOR = 1 << 12  # a rule of presolve, which takes minutes over 300 goals that each have a variable of their own
_FEASIBLE = 2  # a solution's status


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    STOPPED = enum.auto()  # at a limit, with a plan or without
    UNDECIDED = enum.auto()  # which another try may mend
    FAILED = enum.auto()


ENDINGS = {
    "kOptimal": Ending.OPTIMAL,
    "kInfeasible": Ending.INFEASIBLE,
    **dict.fromkeys(("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kMemoryLimit"), Ending.STOPPED),
    **dict.fromkeys(("kInterrupt", "kHighsInterrupt", "kObjectiveBound", "kObjectiveTarget"), Ending.STOPPED),
    # That a level is unbounded is left for a ray to prove. The claim can come from presolve's haste or from rounding.
    **dict.fromkeys(("kUnboundedOrInfeasible", "kUnbounded", "kUnknown"), Ending.UNDECIDED),
    **dict.fromkeys(("kNotset", "kPresolveError", "kSolveError", "kPostsolveError"), Ending.UNDECIDED),
    **dict.fromkeys(("kLoadError", "kModelError", "kModelEmpty"), Ending.FAILED),
}


class HighsModel(NamedTuple):
    """To be minimised, in scaled units."""

    entries: Entries
    variables: Bounds
    rows: Bounds
    costs: np.ndarray
    is_whole: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.lower), len(self.costs)


class Aim(NamedTuple):
    """Of a search."""

    gap: float  # absolute
    unit: float  # of the costs, in the user's units
    is_hard: bool  # enough so for heuristics and restarts to pay
    tolerance: float = 1e-6  # on rows and whole numbers
    presolves: bool = True


class PartialStart(NamedTuple):
    """Some columns' values, which HiGHS completes."""

    columns: np.ndarray
    values: np.ndarray


class Reply(NamedTuple):
    ending: Ending
    point: np.ndarray | None = None  # a feasible one or, beside a ray, the last that was tried
    multipliers: np.ndarray | None = None  # signed as in `Result`, and a ray if there is no plan
    least: float = -math.inf  # a search's bound on the cost
    was_presolved: bool = False


def library() -> ModuleType:
    return optional("highspy", "highs")


class Instance:
    def __init__(self) -> None:
        self.highspy = library()
        self.highs = self.highspy.Highs()
        self.model: HighsModel | None = None
        self._set(**_OPTIONS)

    def _set(self, **options: object) -> None:
        for name, value in options.items():
            _check(self.highs.setOptionValue(name, value), f"{value!r} for its option {name}")

    def _renew(self) -> None:
        """Begin again with a new object, whose clock is at zero.

        A linear programme's time limit counts from an object's first run, and a search's from its own beginning.
        A search with a start solves a linear programme first, so one limit serves both only in a first run.
        """
        assert self.model is not None
        options = self.highs.getOptions()
        self.highs = self.highspy.Highs()
        _check(self.highs.passOptions(options), "its own options")
        _check(self._pass(self.model), "a model that it took before")

    @contextlib.contextmanager
    def using_threads(self, threads: int | None) -> Iterator[None]:
        """HiGHS keeps a pool for each of our threads, and fails if it, or the user, then asks for another size."""
        self._set(threads=int(threads or 0))
        self.highs.resetGlobalScheduler(True)
        try:
            yield
        finally:
            self.highs.resetGlobalScheduler(True)

    # The model

    def load(self, model: HighsModel) -> bool:
        """Change what differs from the last model, and say whether HiGHS takes it. The basis stays, if the sizes do."""
        old = self.model if self.model is not None and self.model.shape == model.shape else None
        self.model = None  # while it is half changed
        changed = None if old is None else _changed_entries(old, model)
        if old is None or changed is None or not self._change(old, model, changed):
            basis = self.highs.getBasis()
            if _is_error(self._pass(model)):
                return False
            if old is not None and basis.valid:
                self.highs.setBasis(basis)  # which is only a hint, as are the starts below, so HiGHS may refuse it
        self.model = model
        return True

    def drop_large_model(self) -> None:
        if self.model is not None and len(self.model.entries.rows) > _MOST_KEPT_ENTRIES:
            self.model = None
            self.highs.clearModel()

    def _pass(self, model: HighsModel) -> ReturnCode:
        order = np.argsort(model.entries.columns, kind="stable")
        rows, columns, values = (each[order] for each in model.entries)
        starts = np.searchsorted(columns, np.arange(len(model.costs)))
        sizes = len(model.costs), len(model.rows.lower), len(values)
        form = int(self.highspy.MatrixFormat.kColwise), int(self.highspy.ObjSense.kMinimize), 0.0
        matrix = starts.astype(np.int32), rows.astype(np.int32), values
        kinds = model.is_whole.astype(np.int32)
        return self.highs.passModel(*sizes, *form, model.costs, *model.variables, *model.rows, *matrix, kinds)

    def _change(self, old: HighsModel, new: HighsModel, changed: Entries) -> bool:
        """Whether HiGHS takes every change."""
        codes = [
            *(self.highs.changeCoeff(row, column, value) for row, column, value in zip(*changed, strict=True)),
            *_change_vectors(self.highs.changeColsCost, (old.costs,), (new.costs,)),
            *_change_vectors(self.highs.changeColsBounds, old.variables, new.variables),
            *_change_vectors(self.highs.changeRowsBounds, old.rows, new.rows),
        ]
        return not any(map(_is_error, codes))

    # The basis

    def forget(self) -> None:
        """Drop the basis and the solution, so that no result depends on what was solved before."""
        self.highs.clearSolver()

    def start_from(self, is_basic: np.ndarray, is_high: np.ndarray) -> None:
        """By columns and then rows, with those on their upper bounds. HiGHS mends a wish that is no basis."""
        assert self.model is not None
        kinds = self.highspy.HighsBasisStatus
        choices = kinds.kNonbasic, kinds.kUpper, kinds.kBasic
        statuses = [choices[choice] for choice in np.where(is_basic, 2, is_high).tolist()]
        basis = self.highspy.HighsBasis()
        basis.col_status = statuses[: len(self.model.costs)]
        basis.row_status = statuses[len(self.model.costs) :]
        basis.alien = True
        self.highs.setBasis(basis)

    def basic_flags(self) -> np.ndarray:
        assert self.model is not None
        width = len(self.model.costs)
        is_basic = np.zeros(width + len(self.model.rows.lower), bool)
        status, numbers = self.highs.getBasicVariables()
        if status == self.highspy.HighsStatus.kOk:
            is_basic[np.where(numbers >= 0, numbers, width - 1 - numbers)] = True
        return is_basic

    # Runs

    def solve(self, clock: Clock, tolerance: float, *, is_warm: bool, may_stop: bool) -> Reply:
        """A linear programme."""
        assert self.model is not None
        self._set(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance)
        self._set(simplex_strategy=_PRIMAL_OR_DUAL if is_warm else _DUAL, presolve_rule_off=_AGGREGATOR)
        is_long = may_stop and len(self.model.entries.rows) > _WATCHED_ENTRIES
        on_pivot = functools.partial(_on_pivot, clock)
        with _subscribed(self.highs.cbSimplexInterrupt, on_pivot) if is_long else contextlib.nullcontext():
            ending = self._run(clock, may_stop=may_stop, presolves=True)
            if ending == Ending.UNDECIDED:
                self.forget()
                ending = self._run(clock, may_stop=may_stop, presolves=False)
        ray = self._ray() if ending == Ending.INFEASIBLE else None
        solution = self.highs.getSolution()
        if ending == Ending.INFEASIBLE:
            return Reply(ending, np.array(solution.col_value) if solution.value_valid else None, ray)
        # One that is unknown has only missed the tolerances, and the certificate has its own.
        is_near = self.highs.getModelStatus().name == "kUnknown" and solution.value_valid and solution.dual_valid
        if ending == Ending.OPTIMAL or is_near:
            return Reply(Ending.OPTIMAL, np.array(solution.col_value), -np.array(solution.row_dual))
        return Reply(ending, self._feasible_point())

    def _ray(self) -> np.ndarray | None:
        """HiGHS has none for a row with no entries."""
        assert self.model is not None
        is_empty = np.bincount(self.model.entries.rows, minlength=self.model.shape[0]) == 0
        misses = np.where(is_empty, -self.model.rows.clip(0), 0)
        if np.max(np.abs(misses), initial=0) > _USUAL_TOLERANCE:
            return np.where(np.abs(misses) == np.max(np.abs(misses)), misses, 0)
        code, has_ray, ray = self.highs.getDualRay()
        return -ray if has_ray and not _is_error(code) else None

    def search(self, clock: Clock, aim: Aim, start: PartialStart | None) -> Reply:
        """Perhaps from some columns' values. Presolve is the usual cause of a false "infeasible", so it is doubted."""
        reply = self._search_once(clock, aim, start)
        if aim.presolves and reply.ending in (Ending.UNDECIDED, Ending.INFEASIBLE):
            return self._search_once(clock, aim._replace(presolves=False), start)
        return reply

    def _search_once(self, clock: Clock, aim: Aim, start: PartialStart | None) -> Reply:
        assert self.model is not None
        self._renew()
        self._set(mip_abs_gap=float(aim.gap), mip_feasibility_tolerance=aim.tolerance, simplex_strategy=_DUAL)
        self._set(primal_feasibility_tolerance=_USUAL_TOLERANCE, dual_feasibility_tolerance=_USUAL_TOLERANCE)
        self._set(**dict.fromkeys(_FOR_HARD_SEARCHES, aim.is_hard), presolve_rule_off=0)
        if start is not None:
            self.highs.setSolution(len(start.columns), start.columns.astype(np.int32), start.values)
        with _subscribed(self.highs.cbMipInterrupt, functools.partial(_on_node, clock, aim.unit)):
            ending = self._run(clock, may_stop=True, presolves=aim.presolves)
        info = self.highs.getInfo()
        least = -math.inf
        if self.model.is_whole.any():
            clock.nodes += max(info.mip_node_count, 0)
            least = info.mip_dual_bound if info.valid and ending in (Ending.OPTIMAL, Ending.STOPPED) else least
        elif ending == Ending.OPTIMAL:
            least = info.objective_function_value
        least = math.inf if ending == Ending.INFEASIBLE else least
        return Reply(ending, self._feasible_point(), least=least, was_presolved=aim.presolves)

    def _run(self, clock: Clock, *, may_stop: bool, presolves: bool) -> Ending:
        seconds = clock.left if may_stop else math.inf
        if not seconds:
            return Ending.STOPPED
        self._set(presolve="choose" if presolves else "off", time_limit=self.highs.getRunTime() + seconds)
        code = self.highs.run()
        clock.steps += max(self.highs.getInfo().simplex_iteration_count, 0)
        ending = self._ending()
        return Ending.UNDECIDED if _is_error(code) and ending != Ending.FAILED else ending

    def _ending(self) -> Ending:
        """Beside huge coefficients, presolve can call a plan optimal that has NaN in it, and give that as the bound."""
        info = self.highs.getInfo()
        if math.isnan(info.objective_function_value) or math.isnan(info.mip_dual_bound):
            return Ending.UNDECIDED
        return ENDINGS.get(self.highs.getModelStatus().name, Ending.FAILED)

    def _feasible_point(self) -> np.ndarray | None:
        info = self.highs.getInfo()
        if not (info.valid and info.primal_solution_status == _FEASIBLE):
            return None
        point = np.array(self.highs.getSolution().col_value)
        return point if np.isfinite(point).all() else None


def _changed_entries(old: HighsModel, new: HighsModel) -> Entries | None:
    """Those that differ, if they are few and the models are otherwise of one form."""
    if not np.array_equal(old.is_whole, new.is_whole):
        return None
    if old.entries is new.entries:
        return Entries(*(each[:0] for each in new.entries))
    if not all(map(np.array_equal, old.entries[:2], new.entries[:2])):
        return None
    changed = new.entries.where(old.entries.values != new.entries.values)
    return changed if len(changed.rows) <= _MOST_CHANGED_ENTRIES else None


def _change_vectors(change: Callable[..., ReturnCode], old: tuple, new: tuple) -> list[ReturnCode]:
    places = np.flatnonzero(np.any(np.not_equal(old, new), axis=0)).astype(np.int32)
    return [change(len(places), places, *(each[places] for each in new))] if len(places) else []


def _is_error(code: ReturnCode) -> bool:
    return code.name == "kError"


def _check(code: ReturnCode, what: str) -> None:
    if _is_error(code):
        raise RuntimeError(f"HiGHS refused {what}.")


@contextlib.contextmanager
def _subscribed(callback: Any, listener: Callable[[Any], None]) -> Iterator[None]:  # noqa: ANN401 (highspy's)
    """HiGHS would swallow what the listener raises. So that stops it, and is raised once it has returned."""
    errors: list[BaseException] = []

    def listen(event: Any) -> None:  # noqa: ANN401
        try:
            listener(event)
        except BaseException as error:
            errors.append(error)
        if errors:
            event.interrupt(True)

    callback.subscribe(listen)
    try:
        yield
    finally:
        callback.clear()
    if errors:
        raise errors[0]


def _on_pivot(clock: Clock, event: Any) -> None:  # noqa: ANN401
    clock.show(f"{event.data_out.simplex_iteration_count:,} pivots")
    event.interrupt(not clock.left)


def _on_node(clock: Clock, unit: float, event: Any) -> None:  # noqa: ANN401
    standing = event.data_out
    gap = (standing.mip_primal_bound - standing.mip_dual_bound) * unit
    clock.show(f"{standing.mip_node_count:,} nodes, " + (f"gap {gap:.3g}" if math.isfinite(gap) else "no plan yet"))
    event.interrupt(not clock.left)


# Not one per thread: highspy crashes if it is freed with the state of a thread that XLA lent to a callback.
_idle: list[Instance] = []


@contextlib.contextmanager
def borrowed_instance() -> Iterator[Instance]:
    """The one that was last used, if it is free."""
    try:
        instance = _idle.pop()
    except IndexError:
        instance = Instance()
    yield instance  # which an exception may leave half changed, so it is then not kept
    instance.drop_large_model()
    _idle.append(instance)
