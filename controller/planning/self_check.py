"""Finds a broken installation of the solvers with a tiny solve, so that it is not blamed on a site's plan."""

from functools import cache

import numpy as np

from controller.domain.mip import Model
from drivers.common.errors import InputError


@cache
def solver_fault() -> str | None:
    """What is wrong with the solvers and how to correct it, or None."""
    try:
        found = _tiny_solves()
    except Exception as error:  # noqa: BLE001 (a binary that does not match its neighbours can raise anything)
        return _broken(f"{type(error).__name__}: {error}")
    return None if np.allclose(found, (2.5, 3.0)) else _broken(f"a test problem gave {found}")


def require_solver() -> None:
    """For commands that solve in their own process. Raises InputError."""
    if fault := solver_fault():
        raise InputError(fault)


def _broken(why: str) -> str:
    advice = "install Gridkeel in a fresh virtual environment, without highspy"
    return f"the solver does not work here ({why:.300}); {advice}"


def _tiny_solves() -> tuple[float, float]:
    """The least x that is at least 2.5: by GLOP as it is, and by HiGHS as a whole number."""
    from controller.planning.solvers import solve_integer, solve_relaxed

    model, costs = Model(), np.ones(1)
    x = model.variables(1, high=10.0)
    model.require(x >= 2.5)
    relaxed = solve_relaxed(model, costs, 10.0)
    model.integers.append(x.cols)
    return relaxed.objective, solve_integer(model, costs, 10.0, 0.0, None).objective
