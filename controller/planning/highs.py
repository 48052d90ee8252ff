"""Hands a Model to HiGHS, through OR-Tools MathOpt. The only module that imports a solver."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

# The proto interface takes whole arrays. MathOpt's Python layer would walk them one variable at a time.
from ortools.math_opt import callback_pb2, model_parameters_pb2, model_pb2, parameters_pb2, result_pb2
from ortools.math_opt.core.python import solver

from controller.planning.model import Model
from controller.planning.plan import PlanError
from controller.series.model import Array

# Our models are tight and have few binaries. On the example sites' days, leaving out presolve and
# these searches halves the median solve and cuts the slowest to a quarter, for the same cost.
_DEVEX = 1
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
    values: Array
    is_optimal: bool


def run_highs(model: Model, costs: Array, limit_s: float, absolute_gap: float) -> Solution:
    """Minimise `costs` times the variables. Raises PlanError unless a feasible point is found."""
    parameters = parameters_pb2.SolveParametersProto()
    parameters.time_limit.FromTimedelta(timedelta(seconds=max(limit_s, 1e-3)))
    parameters.highs.int_options.update(threads=1, simplex_dual_edge_weight_strategy=_DEVEX)
    parameters.highs.string_options["presolve"] = "off"
    parameters.highs.bool_options.update(dict.fromkeys(_SKIPPED, False))
    if model.integers:
        parameters.relative_gap_tolerance = 0.0
        parameters.absolute_gap_tolerance = absolute_gap
    only_primal = model_parameters_pb2.ModelSolveParametersProto()
    only_primal.dual_values_filter.filter_by_ids = True
    only_primal.reduced_costs_filter.filter_by_ids = True
    try:
        result = solver.solve(
            _to_proto(model, costs),
            parameters_pb2.SOLVER_TYPE_HIGHS,
            parameters_pb2.SolverInitializerProto(),
            parameters,
            only_primal,
            None,
            callback_pb2.CallbackRegistrationProto(),
            None,
            None,
        )
    except Exception as error:  # the binding raises a class that it does not export
        raise PlanError(f"the solver refused the model: {error}") from error
    reason = result.termination.reason
    if reason not in (result_pb2.TERMINATION_REASON_OPTIMAL, result_pb2.TERMINATION_REASON_FEASIBLE):
        name = result_pb2.TerminationReasonProto.Name(reason).removeprefix("TERMINATION_REASON_")
        raise PlanError(f"the solver ended with: {name.lower().replace('_', ' ')}")
    values = np.fromiter(result.solutions[0].primal_solution.variable_values.values, np.float64, model.size)
    return Solution(values, reason == result_pb2.TERMINATION_REASON_OPTIMAL)


def _to_proto(model: Model, costs: Array) -> object:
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
