"""HiGHS, in a call that a clock or Ctrl-C can stop, and that leaves no thread behind.

    minimise    cost @ x + constant
    subject to  row_lower <= rows @ x <= row_upper,  lower <= x <= upper,  x[integer] integral

HiGHS keeps a pool of workers for each thread that has called it. A fork inherits that pool without
its workers, and the pool's size binds the user's later calls. So every call runs on a thread of its
own, whose pool ends with it. That also leaves the caller's thread free to handle a signal.
"""

import contextvars
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import highspy
import numpy as np
import scipy.optimize
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse

_Result = TypeVar("_Result")
_POLL = 0.05  # seconds


class LinearProgram(NamedTuple):
    cost: Floats
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    constant: float = 0.0


class Result(NamedTuple):
    """``x`` is the best feasible point, if any was found. No point costs less than ``bound``.

    A run without a point proves nothing, unless ``is_infeasible``.
    """

    x: Floats | None
    bound: float
    solver: Any


def solve(
    program: LinearProgram,
    must_stop: Callable[[], bool] = lambda: False,
    *,
    start: Floats | None = None,
    **options: Any,
) -> Result:
    solver = configured(options)
    if solver.passModel(_model(program)) == highspy.HighsStatus.kError:
        return Result(None, -math.inf, solver)
    if start is not None:
        solver.setSolution(start.size, np.arange(start.size, dtype=np.int32), start)
    _run(solver, must_stop)

    status, info, ends = solver.getModelStatus(), solver.getInfo(), highspy.HighsModelStatus
    has_point = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    bound = -math.inf
    if status == ends.kInfeasible:
        bound = math.inf
    elif not program.integer.any():
        bound = info.objective_function_value if status == ends.kOptimal else bound
    elif has_point and status in (ends.kOptimal, ends.kTimeLimit, ends.kInterrupt):
        bound = min(info.mip_dual_bound, info.objective_function_value)
    return Result(np.array(solver.getSolution().col_value) if has_point else None, bound, solver)


def configured(options: dict[str, Any]) -> Any:
    """Return a silent solver on one thread. The ``options`` are HiGHS's own."""
    solver: Any = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS refuses the option {name} = {value!r}")
    return solver


def _model(program: LinearProgram) -> Any:
    model: Any = highspy.HighsLp()
    rows, matrix = sp.csc_array(program.rows), model.a_matrix_
    model.num_row_, model.num_col_ = rows.shape
    model.col_cost_, model.offset_ = program.cost, program.constant
    model.col_lower_, model.col_upper_ = program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.row_lower, program.row_upper
    matrix.format_ = highspy.MatrixFormat.kColwise
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    if program.integer.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[is_integer] for is_integer in program.integer.tolist()]
    return model


def _run(solver: Any, must_stop: Callable[[], bool]) -> None:
    def poll(event: Any) -> None:
        if must_stop():
            event.interrupt()

    for callback in (solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
        callback.subscribe(poll)
    try:
        run(solver, must_stop)
    finally:
        solver.clearCallbacks()


def run(solver: Any, must_stop: Callable[[], bool]) -> None:
    """Not every phase of HiGHS calls back, but each looks at the time limit, so that stops it."""
    apart(solver.run, must_stop, lambda: solver.setOptionValue("time_limit", 0.0))


def linprog(*args: Any, **kwargs: Any) -> Any:
    """SciPy's ``linprog``, which has a copy of HiGHS."""
    return apart(lambda: scipy.optimize.linprog(*args, **kwargs))


def apart(
    work: Callable[[], _Result],
    must_stop: Callable[[], bool] = lambda: False,
    stop: Callable[[], object] = lambda: None,
) -> _Result:
    """Return ``work()``, done on a new thread. ``stop`` hurries it, also after Ctrl-C."""
    results: list[_Result] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def target() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        finally:
            highspy.Highs.resetGlobalScheduler(True)  # despite its name, this thread's pool
            done.set()

    context = contextvars.copy_context()
    thread = threading.Thread(target=context.run, args=(target,), name="cvxgraph", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # the process may have no further thread
        return work()
    try:
        while not done.wait(_POLL):
            if must_stop():
                stop()
    finally:
        if not done.is_set():
            stop()
        thread.join()
    if errors:
        raise errors.pop()
    return results[0]
