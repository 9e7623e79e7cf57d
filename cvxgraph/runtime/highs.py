"""HiGHS, in a call that a clock or Ctrl-C can stop.

    minimise    cost @ x + constant
    subject to  row_lower <= rows @ x <= row_upper,  lower <= x <= upper,  x[whole] integer

Python handles a signal only while Python code runs, and HiGHS's callbacks give it the chance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse


class LinearProgram(NamedTuple):
    cost: Floats
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    whole: Bools
    constant: float = 0.0


class Result(NamedTuple):
    """``x`` is the best feasible point, if any was found. No point costs less than ``bound``.

    A run without a point proves nothing, unless ``is_infeasible``.
    """

    x: Floats | None
    bound: float
    solver: Any

    @property
    def is_infeasible(self) -> bool:
        return self.bound == math.inf


def solve(
    program: LinearProgram,
    must_stop: Callable[[], bool] = lambda: False,
    *,
    start: Floats | None = None,
    **options: Any,
) -> Result:
    """``options`` are HiGHS's own. Give ``time_limit`` too: not every phase asks ``must_stop``."""
    solver: Any = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS refuses the option {name} = {value!r}")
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
    elif not program.whole.any():
        bound = info.objective_function_value if status == ends.kOptimal else bound
    elif has_point and status in (ends.kOptimal, ends.kTimeLimit, ends.kInterrupt):
        bound = min(info.mip_dual_bound, info.objective_function_value)
    return Result(np.array(solver.getSolution().col_value) if has_point else None, bound, solver)


def _model(program: LinearProgram) -> Any:
    model: Any = highspy.HighsLp()
    rows, matrix = sp.csc_array(program.rows), model.a_matrix_
    model.num_row_, model.num_col_ = rows.shape
    model.col_cost_, model.offset_ = program.cost, program.constant
    model.col_lower_, model.col_upper_ = program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.row_lower, program.row_upper
    matrix.format_ = highspy.MatrixFormat.kColwise
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    if program.whole.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[is_whole] for is_whole in program.whole.tolist()]
    return model


def _run(solver: Any, must_stop: Callable[[], bool]) -> None:
    def poll(event: Any) -> None:
        if must_stop():
            event.interrupt()

    for callback in (solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
        callback.subscribe(poll)
    try:
        solver.run()
    finally:
        solver.clearCallbacks()
