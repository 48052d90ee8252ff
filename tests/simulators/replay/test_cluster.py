import json
import os
import re
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack
from datetime import date
from pathlib import Path

import numpy as np
import psutil
import pytest

from controller.community.cooperation.candidate_plans import make_candidates
from controller.engine.candidates import candidate_requests
from controller.engine.engine import Engine
from controller.runtime.executors import executor_for
from controller.series.forecasts import Forecasts
from controller.site.model import Site, load_site
from drivers.common.errors import InputError
from simulators.replay.bundle import SiteBundle
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy
from simulators.replay.run import run_strategy
from tests.kit import T0, battery, csv_text, site

DAY = date(2026, 3, 3)
SITE = """
site = { id = "far", timezone = "UTC" }
prices = { buy = { file = "data/buy.csv" }, sell = 0.02 }
forecast = { load_kw = 1 }
devices.b = { kind = "battery", capacity_kwh = 10, charge_kw = 5, discharge_kw = 5 }
"""


@pytest.fixture
def scheduler(tmp_path_factory):
    """With two workers, which run in a folder of their own and so find no file by its relative path."""
    folder = tmp_path_factory.mktemp("cluster")
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    private += ["--scheduler-file", "address.json"]
    worker = ["distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1", "--local-directory", "."]
    with ExitStack() as stack:
        processes = []
        for role in (["distributed.cli.dask_scheduler", "--port", "0"], worker, worker):
            command = [sys.executable, "-m", *role, *private]
            processes.append(stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)

        def hosts(process):
            return {c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"}

        deadline_s = time.monotonic() + 90
        while not all(map(hosts, processes)):
            assert time.monotonic() < deadline_s and all(process.poll() is None for process in processes)
            time.sleep(0.1)
        yield json.loads((folder / "address.json").read_text())["address"]
        assert [hosts(process) for process in processes] == [{"127.0.0.1"}] * 3


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("data/buy.csv").write_text(csv_text([0.1 + hour % 7 / 20 for hour in range(72)], T0 - 36 * 3600))
    return Site.model_validate(tomllib.loads(SITE))  # unlike load_site, this leaves its paths relative


def test_a_cluster_that_cannot_see_the_files_gives_the_same_results_as_local_processes(scheduler, recorded):
    engine = Engine(site({"b": battery()}, load_kw=1))
    (request,) = candidate_requests(engine, T0, T0 + 7200, engine.start_from_initial(T0), 3)
    with executor_for(scheduler) as cluster:
        assert not cluster.submit(os.path.exists, "data/buy.csv").result()
        assert np.array_equal(cluster.submit(make_candidates, request).result().net_kw, make_candidates(request).net_kw)

    there = compare(recorded, DAY, DAY, [Strategy.RULES], scheduler=scheduler).runs[Strategy.RULES]
    here = run_strategy(recorded, Strategy.RULES, T0 - 12 * 3600, T0 + 12 * 3600)
    assert np.ptp(here.levels["b"]) > 0.3
    assert np.array_equal(there.grid_kwh, here.grid_kwh)


def test_a_bundle_carries_profiles_and_its_errors_name_the_users_file(recorded):
    Path("own.toml").write_text("words")
    Path("site.toml").write_text(SITE.replace("capacity_kwh", 'profile = "own.toml", capacity_kwh'))
    Path("data/buy.csv").write_text("time,value\n")
    bundle = SiteBundle.of(load_site("site.toml"))
    Path("own.toml").unlink()
    assert bundle.run(lambda moved: (moved.folder / moved.devices["b"].profile).read_text()) == "words"
    with pytest.raises(InputError, match=re.escape(f"site.toml: prices.buy: {Path.cwd()}/data/buy.csv")):
        bundle.run(Forecasts)


def refusal(address):
    with pytest.raises(InputError) as caught, executor_for(address):
        pass
    return str(caught.value)


def test_a_cluster_that_cannot_be_used_is_bad_input(monkeypatch):
    monkeypatch.setattr("controller.runtime.executors._CONNECT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "no Dask scheduler answers" in refusal(address)
        assert "write it as tcp://HOST:8786" in refusal("two words")
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "gridkeel[cluster]" in refusal(address)
