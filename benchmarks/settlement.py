"""A generated month of 150 members in quarter-hours, settled by the command itself, start-up included.

python -m benchmarks.settlement
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, report
from controller.community.settlement.records import QuarterRecord
from controller.domain.clock import SLOT_S, to_text
from controller.domain.commitments import Direction, ReserveRequest
from controller.journal.store import Store
from controller.markets.reserves.acceptance import granted
from controller.reports.settlement.month import month_span_s
from controller.site.model import load_site

NAMES = [f"home-{number}" for number in range(150)]
BATTERIES = {f"{name}-battery": name for name in NAMES[::3]}
SITE = """
[site]
id = "town"
timezone = "Europe/Paris"
[prices]
buy = { value = 0.25, periods = [{ from = "22:00", to = "06:00", value = 0.15 }] }
sell = 0.06
[community]
buy = 0.11
sell = 0.10
"""
BATTERY = 'kind = "battery"\ncapacity_kwh = 10\ncharge_kw = 5\ndischarge_kw = 5\n'


def write_month(folder: Path) -> None:
    """Every second home has PV, every third a battery, and every fifth its own tariff. One day has an award."""
    tables = [f"[members.{name}]\n" + "buy = 0.28\n" * (index % 5 == 0) for index, name in enumerate(NAMES)]
    tables += [f'[devices.{name}]\nmember = "{owner}"\n{BATTERY}' for name, owner in BATTERIES.items()]
    (folder / "site.toml").write_text(SITE + "".join(tables))
    starts_s = range(*month_span_s(load_site(folder / "site.toml"), date(2026, 3, 1)), SLOT_S)
    random, sun = np.random.default_rng(1), -np.cos(np.array(starts_s) / 86400 * 2 * np.pi).clip(max=0.0)
    pv_kw = np.outer(sun, 5 * (np.arange(len(NAMES)) % 2))
    net_kw = random.gamma(2, 0.4, pv_kw.shape) - pv_kw
    rows = (",".join([to_text(s), *(f"{kw / 4:.3f}" for kw in row)]) for s, row in zip(starts_s, net_kw, strict=True))
    (folder / "meters.csv").write_text("\n".join([",".join(["time", *NAMES]), *rows]))
    (folder / "state").mkdir()
    with closing(Store(folder / "state/town.sqlite")) as store:
        for start_s, nets, suns in zip(starts_s, net_kw.tolist(), pv_kw.tolist(), strict=True):
            accounts = {name: (net, 1, 0, 0, pv) for name, net, pv in zip(NAMES, nets, suns, strict=True)}
            store.save_record(QuarterRecord(start_s, SLOT_S, accounts, dict.fromkeys(BATTERIES, (0, 0.5)), {}))
        request = ReserveRequest("award", "a", 1, Direction.UP, 200, starts_s[1000], starts_s[1016], 0, 20.0)
        store.save_commitment(granted(request, starts_s[0], 200))


def timed(folder: Path, name: str, *flags: str, at_most: float | None = None) -> list[Figure]:
    """The processor time tells whether a busy machine is to blame."""
    command = [sys.executable, "-m", "controller", "settle", "site.toml", "--json", *flags]
    began_s, used_s = time.perf_counter(), sum(os.times()[2:4])
    document = json.loads(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)
    assert (len(document["members"]), "could not be planned" in str(document["notes"])) == (len(NAMES), False)
    return [
        Figure(name, time.perf_counter() - began_s, "s", at_most=at_most),
        Figure("  processor time", sum(os.times()[2:4]) - used_s, "s"),
    ]


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        write_month(folder := Path(name))
        from_file = ("--meters", "meters.csv", "--revenue", "500", "--out", "out")
        return report(
            [
                *timed(folder, "from a meter file, with all statements", *from_file, at_most=5),
                *timed(folder, "from the journal, without solving", "--month", "2026-03", "--no-replan", at_most=5),
                *timed(folder, "from the journal, with one day to solve", "--month", "2026-03"),
            ]
        )


if __name__ == "__main__":
    sys.exit(main())
