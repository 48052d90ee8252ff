from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import pytest
from pytest import approx

from controller.community.cooperation.epos import Plans
from drivers.common.errors import InputError
from simulators.studies import mashlakov, mashlakov_case
from simulators.studies.base import Inputs
from simulators.studies.mashlakov_sweep import CandidateDay, sweep_days
from tests.kit import pv, site


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(mashlakov, "executor_for", lambda scheduler: ThreadPoolExecutor(1))


def test_wear_is_the_papers():
    assert mashlakov_case.community(1).devices["home1-battery"].wear_per_kwh == approx(0.0652, abs=5e-5)


def test_a_generated_day_does_not_depend_on_the_last_day():
    homes, first = mashlakov_case.community(2), mashlakov_case.DAY
    short, long = (mashlakov_case.recordings(homes, 1, first, last) for last in (first, date(2019, 6, 20)))
    assert len(short) == 4
    for name, steps in short.items():
        assert (steps.values == long[name].values[: len(steps.values)]).all()


def test_a_folder_of_plans_gives_the_knee_worked_out_by_hand(tmp_path):
    # Alone the total is 4, 0. One home flattens it to 2.5, 1.5 for a tenth of its cost, or wholly for all of it.
    (tmp_path / "agent_0.plans").write_text("0:2,0\n0.1:0.5,1.5\n1:0,2\n")
    (tmp_path / "agent_1.plans").write_text("0:2,0\n")
    document = mashlakov.run(Inputs(plans=tmp_path)).document
    assert [document["sweep"][end]["variance"] for end in (0, -1)] == approx([0, 4])
    knee = document["knee"]
    assert (knee["global_cost_cut_percent"], knee["local_cost_rise_percent"]) == approx((100 * (1 - 0.25 / 4), 10))
    with pytest.raises(InputError, match="--plans"):
        mashlakov.run(Inputs(site({}), plans=tmp_path))


def test_imbalances_are_those_of_the_chosen_plans():
    plans = [Plans(np.array([[9.0, 0], [1, 1]]), np.array([1.0, 0])), Plans(np.array([[2.0, 2]]), np.zeros(1))]
    day = CandidateDay(plans, np.array([12.0, 12]), [np.array([[0.0, 0], [1, 3]]), np.array([[2.0, 1]])])
    imbalances = sweep_days([day], lambda share: None)[-1].imbalances
    assert (imbalances.home_kwh, imbalances.community_kwh, imbalances.largest_home_kw) == approx(((24 + 12) / 2, 12, 2))
    assert imbalances.community_net_load_factor == approx(1 - 3.5 / 4)
    assert (imbalances.realised_variance, imbalances.realised_peak_kw) == (0.25, 4)


def test_on_a_site_the_meter_takes_the_errors_of_load_and_sun():
    real = {"members": {"a": {"load_kw": 3}}, "devices": {"roof": {"output_kw": 0.5}}}
    home = site({"roof": pv(1.0, member="a")}, sell=0.05, members={"a": {"load_kw": 2}}, simulation=real)
    alone = mashlakov.run(Inputs(home)).document["sweep"][-1]
    assert alone["imbalance_community_kwh"] == approx(24 * ((3 - 0.5) - (2 - 1)))
    with pytest.raises(InputError, match="none to cooperate"):
        mashlakov.run(Inputs(site({})))
