"""Between plans, cars and tanks follow the sun that there really is."""

from collections.abc import Mapping, Sequence

from controller.control.allocation import Circuit, Goal
from controller.control.device_allocation import DeviceAllocation
from controller.control.setpoint_history import SetpointHistory
from controller.domain.commitments import Direction

_NOTICEABLE_KW = 0.1
_KEEPS_RUNNING_SHARE = 0.75  # of its least power: a stepped device that runs goes on with this much sun
_DWELL_S = 300.0  # clouds start or stop a device at most this often


def follow_sun(
    devices: Sequence[DeviceAllocation],
    circuit: Circuit,
    goal: Goal,
    histories: Mapping[str, SetpointHistory],
    now_s: float,
) -> None:
    """Moves them from their planned power. Batteries are filled first, and are not emptied to stand in for the sun."""
    if (sun := goal.sun) is None or goal.metered:
        return
    by_name = {device.asset.id: device for device in devices}
    for node in circuit.network.nodes.values():
        own = [by_name[name] for name in node.devices if name in by_name and node.name not in circuit.blind]
        planned_export_kw = max(-sun.net_kw[node.name], 0.0)
        # Where the plan exports and no baseline binds, batteries leave more sun alone, and all export is free to use.
        is_export_free = planned_export_kw > _NOTICEABLE_KW and goal.low_kw < goal.high_kw
        batteries = [device for device in own if device.asset.storage]
        charging_kw = sum(max(battery.asked_kw, 0.0) for battery in batteries)
        room_kw = 0.0 if is_export_free else sum(battery.allowed[1] - battery.asked_kw for battery in batteries)
        # Cars come before tanks, since they can start only with much sun.
        for device in sorted(own, key=lambda device: -device.asset.merit[Direction.DOWN]):
            name, step_kw = device.asset.id, device.envelope.min_on_kw
            if name not in histories or not (name in sun.give_way or name in sun.take_more):
                continue
            export_kw = -circuit.load_kw[node.name] - sum(other.expected_kw for other in own)
            missing_kw, extra_kw = -export_kw - charging_kw, export_kw - planned_export_kw - room_kw
            wanted_kw = device.asked_kw
            if missing_kw > _NOTICEABLE_KW and name in sun.give_way:
                wanted_kw = max(wanted_kw - missing_kw, 0.0)
            elif extra_kw > _NOTICEABLE_KW and name in sun.take_more:
                wanted_kw += extra_kw
                if is_export_free:
                    wanted_kw = max(wanted_kw, min(device.asked_kw + export_kw, step_kw))
            if step_kw:
                wanted_kw = _in_steps_kw(wanted_kw, step_kw, histories[name], now_s)
            if wanted_kw != device.asked_kw:
                device.set(wanted_kw, device.allowed, "sun")


def _in_steps_kw(wanted_kw: float, step_kw: float, history: SetpointHistory, now_s: float) -> float:
    """Off, or at least `step_kw`. A device that the sun has only just switched stays as it is."""
    was_on = history.last_kw > 0
    if history.is_switched_by_sun and 0 <= now_s - history.switched_s < _DWELL_S:
        is_on = was_on
    else:
        is_on = wanted_kw >= (_KEEPS_RUNNING_SHARE * step_kw if was_on else step_kw - 1e-6)
    return max(wanted_kw, step_kw) if is_on else 0.0
