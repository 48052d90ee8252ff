"""Hands a Model to GLOP or HiGHS, through OR-Tools MathOpt. The only module that imports a solver."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

# The proto interface takes whole arrays. MathOpt's Python layer would walk them one variable at a time.
from ortools.math_opt import callback_pb2, model_parameters_pb2, model_pb2, parameters_pb2, result_pb2, solution_pb2
from ortools.math_opt.core.python import solver

from controller.domain.arrays import Array
from controller.domain.mip import Model
from controller.domain.plan import PlanError
from controller.planning.solver_output import stdout_silenced

_STALLED = 3  # pivots for each row and column, beyond which the simplex is taken to be cycling
_DEVEX = 1  # HiGHS's number for this pricing rule
# Our models are tight and have few binaries. On the example sites' days, leaving out presolve and
# these searches halves the median solve and cuts the slowest to a quarter, for the same cost.
_SKIPPED = (
    "mip_allow_restart",
    "mip_detect_symmetry",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)


@dataclass(frozen=True, slots=True)
class Solution:
    """A value for each of a model's variables, and what they cost."""

    values: Array
    objective: float
    is_optimal: bool
    basis: Any = None
    """The simplex basis, from which a later solve can start."""


def solve_relaxed(
    model: Model, costs: Array, limit_s: float, start: Solution | None = None, *, is_repriced: bool = False
) -> Solution:
    """By GLOP, which can go on from `start`: a solution of this model before its latest constraints.

    If the model `is_repriced` instead, `start` is still feasible, and the primal simplex is quicker.

    Raises PlanError unless the optimum is found.
    """
    proto = _to_proto(model, costs)
    parameters = parameters_pb2.SolveParametersProto()
    parameters.glop.use_dual_simplex = not is_repriced
    parameters.glop.use_preprocessing = False
    parameters.glop.dual_price_prioritize_norm = True
    parameters.iteration_limit = _STALLED * (len(proto.variables.ids) + len(proto.linear_constraints.ids) + 100)
    if is_repriced:  # it takes so few pivots that working out edge norms costs more than they save
        parameters.glop.feasibility_rule = parameters.glop.optimization_rule = parameters.glop.DANTZIG
    hints = model_parameters_pb2.ModelSolveParametersProto()
    if start is not None and start.basis is not None:
        hints.initial_basis.CopyFrom(start.basis)
        rows = hints.initial_basis.constraint_status
        added = range(len(rows.ids), len(proto.linear_constraints.ids))
        rows.ids.extend(added)
        rows.values.extend([solution_pb2.BASIS_STATUS_BASIC] * len(added))
    try:
        return _solve(proto, costs, parameters_pb2.SOLVER_TYPE_GLOP, parameters, hints, limit_s)
    except _NumericalError:
        return solve_integer(model, costs, limit_s, 0.0, None)


def solve_integer(model: Model, costs: Array, limit_s: float, absolute_gap: float, nodes: int | None) -> Solution:
    """By HiGHS. Raises PlanError unless a feasible point is found."""
    parameters = parameters_pb2.SolveParametersProto()
    parameters.highs.int_options.update(threads=1, simplex_dual_edge_weight_strategy=_DEVEX)
    parameters.highs.string_options["presolve"] = "off" if nodes else "on"
    if model.integers:
        parameters.relative_gap_tolerance = 0.0
        parameters.absolute_gap_tolerance = absolute_gap
    if model.integers and nodes:
        parameters.node_limit = nodes
        parameters.highs.bool_options.update(dict.fromkeys(_SKIPPED, False))
    hints = model_parameters_pb2.ModelSolveParametersProto()
    with stdout_silenced():
        return _solve(_to_proto(model, costs), costs, parameters_pb2.SOLVER_TYPE_HIGHS, parameters, hints, limit_s)


class _NumericalError(PlanError):
    """The other solver may do better."""


def _solve(proto: Any, costs: Array, solver_type: int, parameters: Any, hints: Any, limit_s: float) -> Solution:
    parameters.time_limit.FromTimedelta(timedelta(seconds=max(limit_s, 1e-3)))
    hints.dual_values_filter.filter_by_ids = hints.reduced_costs_filter.filter_by_ids = True  # so none are returned
    starter, callbacks = parameters_pb2.SolverInitializerProto(), callback_pb2.CallbackRegistrationProto()
    try:
        result = solver.solve(proto, solver_type, starter, parameters, hints, None, callbacks, None, None)
    except Exception as error:  # the binding raises a class that it does not export
        raise _NumericalError(f"the solver refused the model: {error}") from error
    if 0 < parameters.iteration_limit <= result.solve_stats.simplex_iterations:
        raise _NumericalError("the solver made no progress")
    reason = result_pb2.TerminationReasonProto.Name(result.termination.reason).removeprefix("TERMINATION_REASON_")
    if reason not in ("OPTIMAL", "FEASIBLE"):
        kind = _NumericalError if reason in ("IMPRECISE", "NUMERICAL_ERROR", "OTHER_ERROR") else PlanError
        raise kind(f"the solver ended with: {reason.lower().replace('_', ' ')}")
    found = result.solutions[0]
    values = np.array(found.primal_solution.variable_values.values[:], dtype=np.float64)
    basis = found.basis if found.HasField("basis") else None
    return Solution(values, float(costs @ values), reason == "OPTIMAL", basis)


def _to_proto(model: Model, costs: Array) -> Any:
    proto = model_pb2.ModelProto()
    is_integer = np.zeros(model.size, dtype=bool)
    for columns in model.integers:
        is_integer[columns] = True
    proto.variables.ids.extend(range(model.size))
    proto.variables.lower_bounds.extend(np.concatenate(model.lows).tolist())
    proto.variables.upper_bounds.extend(np.concatenate(model.highs).tolist())
    proto.variables.integers.extend(is_integer.tolist())
    priced = np.flatnonzero(costs)
    proto.objective.linear_coefficients.ids.extend(priced.tolist())
    proto.objective.linear_coefficients.values.extend(costs[priced].tolist())

    exprs = [constraint.expr for constraint in model.constraints]
    lengths = [len(expr) for expr in exprs]
    const = np.concatenate([expr.const for expr in exprs])
    proto.linear_constraints.ids.extend(range(len(const)))
    lows = np.repeat([constraint.low for constraint in model.constraints], lengths)
    highs = np.repeat([constraint.high for constraint in model.constraints], lengths)
    proto.linear_constraints.lower_bounds.extend((lows - const).tolist())
    proto.linear_constraints.upper_bounds.extend((highs - const).tolist())

    # MathOpt wants the matrix sorted by row and column, with each cell once.
    first_rows = np.cumsum([0, *lengths[:-1]])
    cells = np.concatenate([(e.rows + row) * model.size + e.cols for e, row in zip(exprs, first_rows, strict=True)])
    cells, cell_of_term = np.unique(cells, return_inverse=True)
    coefs = np.bincount(cell_of_term, np.concatenate([expr.coefs for expr in exprs]))
    kept = np.abs(coefs) > 1e-9
    rows, columns = np.divmod(cells[kept], model.size)
    proto.linear_constraint_matrix.row_ids.extend(rows.tolist())
    proto.linear_constraint_matrix.column_ids.extend(columns.tolist())
    proto.linear_constraint_matrix.coefficients.extend(coefs[kept].tolist())
    return proto
