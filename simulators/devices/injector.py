"""Makes faults happen to a served device, at their instants of the world's time."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import structlog

from simulators.devices import faults
from simulators.devices.modbus.lines import Line
from simulators.devices.modbus.registers.intesis import Intesis
from simulators.devices.modbus.registers.register_map import Sensing
from simulators.devices.modbus.unit import Unit
from simulators.physics.charger import Charger
from simulators.physics.room import Room
from simulators.physics.world import World

log = structlog.get_logger()


class Injector:
    """Injects one device's faults. They may overlap: what it shows is worked out from all that are in force."""

    def __init__(self, world: World, line: Line, units: Sequence[Unit]) -> None:
        self._world, self._line, self._units = world, line, units
        self._device_id = units[0].device_id
        self._in_force: list[faults.Fault] = []

    def schedule(self, fault: faults.Fault, from_s: float) -> None:
        self._world.schedule(from_s + fault.start_s, partial(self._begin, fault))

    def _begin(self, fault: faults.Fault) -> None:
        log.info("fault_began", device=self._device_id, kind=fault.kind)
        default_duration_s = 0.0 if isinstance(fault, faults.Drop | faults.Reboot) else math.inf
        end_s = self._world.at_s + (fault.duration_s or default_duration_s)
        self._in_force.append(fault)
        self._apply_all()
        self._world.schedule(end_s, partial(self._end, fault))
        if undo := self._trigger(fault, end_s):
            self._world.schedule(end_s, undo)

    def _end(self, fault: faults.Fault) -> None:
        log.info("fault_ended", device=self._device_id, kind=fault.kind)
        self._in_force.remove(fault)
        self._apply_all()

    def _trigger(self, fault: faults.Fault, end_s: float) -> Callable[[], None] | None:
        """Do what happens once, at the start. Returns what is to happen at the end."""
        match fault:
            case faults.Drop():
                self._line.hang_up()
            case faults.Reboot():
                for unit in self._units:
                    unit.registers.reboot(resets_counters=fault.reset_counters)
                if self._line.is_direct:
                    self._line.hang_up()
            case faults.SetpointReset():
                self._reset_setpoint(fault.every_s, end_s)
            case faults.SleepingCar():
                self._world.device(self._device_id, Charger).fall_asleep(can_be_woken=fault.wakes)
                return self._wake_car
            case faults.Remote():
                registers = self._units[0].registers
                room = self._world.device(self._device_id, Room)
                assert isinstance(registers, Intesis)
                undo = partial(
                    registers.use_remote,
                    None if fault.setpoint_c is None else room.setpoint_c,
                    None if fault.running is None else room.running,
                    None if fault.mode is None else room.mode,
                )
                registers.use_remote(fault.setpoint_c, fault.running, fault.mode)
                return undo
        return None

    def _reset_setpoint(self, every_s: float, end_s: float) -> None:
        for unit in self._units:
            unit.registers.reset_setpoint()
        if (next_s := self._world.at_s + every_s) < end_s:
            self._world.schedule(next_s, partial(self._reset_setpoint, every_s, end_s))

    def _wake_car(self) -> None:
        if not self._has(faults.SleepingCar):
            self._world.device(self._device_id, Charger).wake()

    def _has(self, kind: type[faults.Fault]) -> bool:
        return any(isinstance(fault, kind) for fault in self._in_force)

    def _apply_all(self) -> None:
        """Set the link and the sensors as the faults in force have them."""
        link, in_force = self._units[0].faults, self._in_force
        # A gateway keeps its connection while a device behind it reboots.
        link.hangs_up = self._has(faults.Drop) or (self._has(faults.Reboot) and self._line.is_direct)
        link.is_silent = self._has(faults.Silence) or self._has(faults.Reboot)
        link.delay_s = max((fault.delay_s for fault in in_force if isinstance(fault, faults.Delay)), default=0.0)
        link.exception = next((f.code for f in reversed(in_force) if isinstance(f, faults.ModbusException)), None)
        sensing: Sensing = "frozen" if self._has(faults.Frozen) else "live"
        for unit in self._units:
            unit.registers.sense("not_available" if self._has(faults.NotAvailable) else sensing)
