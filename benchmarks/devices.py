"""The links: 600 devices polled every second on one core, and what one home's idle daemon costs.

    python -m benchmarks.devices

The 600 are a hundred homes of six devices, each device on a port of its own, simulated in another
process. Every battery gets a new setpoint every second, and the other devices a steady command.
The home is the starter site: a real `gridkeel run`, with its embedded broker, against `gridkeel simulate`.
"""

import asyncio
import logging
import math
import multiprocessing
import os
import sys
import time
import tomllib
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.figures import Figure, report
from controller import api
from controller.domain.clock import Clock
from controller.runtime.hardware import device_of
from controller.runtime.logs import configure_logs
from controller.site.model import Site
from drivers.fleet import Fleet
from drivers.modbus.address import Address
from drivers.signals import Command
from simulators.devices.modbus.server import allow_many_sockets, serve
from simulators.physics.world import World
from tests.end_to_end.processes import Processes

HOMES = 100
SETTLE_S = 10
MEASURE_S = 60
STARTER = Path(api.__file__).parent / "site/starter.toml"
STEADY = {
    "pv": Command(limit_kw=3),
    "ev_charger": Command(current_a=6),
    "water_heater": Command(power_kw=0.2),
    "air_conditioner": Command(setpoint_c=21, mode="heat"),
}


def many_homes() -> Site:
    """The starter site's devices, many times over."""
    site = tomllib.loads(STARTER.read_text())
    site["site"] |= {"import_limit_kw": 17 * HOMES, "export_limit_kw": 17 * HOMES}
    homes = [f"home{number}" for number in range(HOMES)]
    site["members"] = {home: {"import_limit_kw": 17, "export_limit_kw": 17, "load_kw": 0.6} for home in homes}
    site["community"] = {"buy": 0.1, "sell": 0.09}
    site["devices"] = {
        f"{home}-{name}": spec | {"member": home} for home in homes for name, spec in site["devices"].items()
    }
    return Site.model_validate(site)


def simulate(pipe: Connection, core: int) -> None:
    async def run() -> None:
        site, clock = many_homes(), Clock()
        async with serve(site, World(site, clock.now()), clock, free_ports=True) as addresses:
            pipe.send(dict(addresses))
            await asyncio.Event().wait()

    os.sched_setaffinity(0, {core})
    asyncio.run(run())


async def poll(addresses: dict[str, Address], simulators: psutil.Process) -> list[Figure]:
    site = many_homes()
    devices = [replace(device_of(site, name), address=address) for name, address in addresses.items()]
    fleet = Fleet(devices, Clock(), 1.0)
    running = asyncio.create_task(fleet.run())
    await fleet.polled.wait()
    first_s = math.ceil(time.monotonic())
    rounds_s, failed = [], set()
    for second in range(-SETTLE_S, MEASURE_S):
        tick_s = first_s + SETTLE_S + second
        await asyncio.sleep(tick_s - time.monotonic())
        if second == 0:
            rounds_s, failed = [], set()  # what came before was the warm-up
            cpu_s, their_cpu_s = time.process_time(), _cpu_s(simulators)
        waiting = list(addresses)
        while waiting and time.monotonic() < tick_s + 1:
            await asyncio.sleep(0.005)
            while waiting and (reading := fleet.readings.get(waiting[-1])) and reading.at_s >= tick_s - 0.001:
                waiting.pop()
        rounds_s.append(time.monotonic() - tick_s)
        failed |= fleet.errors.keys()
        commands = STEADY | {"battery": Command(power_kw=second % 5 - 2)}
        for device in devices:
            fleet.command(device.id, commands.get(device.profile.kind))
    await asyncio.sleep(first_s + SETTLE_S + MEASURE_S - time.monotonic())
    cpu_s, their_cpu_s = time.process_time() - cpu_s, _cpu_s(simulators) - their_cpu_s
    fleet.stop()
    await running
    name = f"{len(devices)} devices"
    return [
        Figure(f"{name}, overruns in {MEASURE_S} rounds", sum(each >= 1 for each in rounds_s), "", at_most=0),
        Figure(f"{name}, failed at any time", len(failed), "", at_most=0),
        Figure(f"{name}, tick to last reading, median", 1000 * float(np.median(rounds_s)), "ms"),
        Figure(f"{name}, tick to last reading, slowest", 1000 * max(rounds_s), "ms", at_most=1000),
        Figure(f"{name}, share of one core", 100 * cpu_s / MEASURE_S, "%"),
        Figure("their simulators, share of another", 100 * their_cpu_s / MEASURE_S, "%"),
    ]


def fleet_figures() -> list[Figure]:
    allow_many_sockets()
    cores = os.sched_getaffinity(0)
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    simulators = context.Process(target=simulate, args=(theirs, max(cores)))
    simulators.start()
    theirs.close()
    try:
        os.sched_setaffinity(0, {min(cores)})
        return asyncio.run(poll(ours.recv(), psutil.Process(simulators.pid)))
    finally:
        os.sched_setaffinity(0, cores)
        simulators.terminate()
        simulators.join()


def idle_figures() -> list[Figure]:
    starter = STARTER.read_text().replace("127.0.0.1:18830", "127.0.0.1:1883")  # where `Processes` listens
    with TemporaryDirectory() as folder, Processes(Path(folder), starter) as processes:
        processes.simulate()
        daemon = psutil.Process(processes.run().pid)
        time.sleep(SETTLE_S)
        before_s, start_s = _cpu_s(daemon), time.monotonic()
        time.sleep(2 * MEASURE_S)
        share = (_cpu_s(daemon) - before_s) / (time.monotonic() - start_s)
        status = processes.read("status")
    assert status["state"] == "ready", status  # a daemon that has lost its devices would idle cheaply
    return [Figure("one home, idle daemon and solver, share of one core", 100 * share, "%", at_most=2)]


def _cpu_s(process: psutil.Process) -> float:
    """Includes children that have ended."""
    return float(sum(sum(each.cpu_times()[:4]) for each in (process, *process.children(recursive=True))))


def main() -> int:
    configure_logs(logging.WARNING)
    return report([*fleet_figures(), *idle_figures()])


if __name__ == "__main__":
    sys.exit(main())
