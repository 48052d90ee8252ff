"""A selection of one option, where the relaxation would rather mix several."""

import numpy as np
import pytest
from pytest import approx

from controller.domain.mip import Model
from controller.planning.search import search


@pytest.mark.parametrize(("gap", "expected"), [(1e9, [1, 0, 0]), (1e-6, [0, 1, 0])], ids=["rounded", "searched"])
def test_one_option_is_taken_whole(gap, expected):
    """Each option is free up to one half. Whole, they cost 3, 1 and 4, and the middle one has a fee of 1 on top."""
    model = Model()
    selection = model.one_of(3)
    model.pay(model.excess(selection - 0.5) * np.array([6.0, 2.0, 8.0]) + selection * np.array([0.0, 1.0, 0.0]))
    assert selection.value(search(model, 1.0, 4, 10.0, gap).values) == approx(expected, abs=1e-6)
