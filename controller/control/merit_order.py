"""Moves devices in merit order, within their ranges and the limits that they share."""

from collections.abc import Iterable, Sequence

from controller.assets.base import Asset
from controller.control.device_allocation import DeviceAllocation
from controller.domain.commitments import Direction

SETTLED_KW = 1e-6
_NEAR_KW = 0.1  # a smaller gain is not worth leaving the merit order for


def move_nearest(devices: Sequence[DeviceAllocation], change_kw: float, reason: str) -> float:
    """Moves in merit order, unless there are only stepped devices and they come nearer in the opposite order."""
    if has_a_trimmer(device.asset for device in devices) or len([d for d in devices if d.envelope.min_on_kw]) < 2:
        return move(devices, change_kw, reason)
    before = [(device, device.asked_kw, device.limit) for device in devices]

    def attempt(*, is_reversed: bool) -> float:
        for device, asked_kw, limit in before:
            set_power(device, asked_kw, (asked_kw, asked_kw), limit)
        moved_kw = move(devices, change_kw, reason, is_reversed=is_reversed)
        moved_kw += move(devices, change_kw - moved_kw, reason)  # one step may have made another needless
        running = [d for d in devices if d.asked_kw > 0 and d.allowed[1] > d.envelope.min_on_kw]
        return moved_kw + move(running, change_kw - moved_kw, reason)

    moved_kw = attempt(is_reversed=False)
    miss_kw = abs(change_kw - moved_kw)
    if miss_kw < _NEAR_KW:
        return moved_kw
    moved_kw = attempt(is_reversed=True)
    return moved_kw if abs(change_kw - moved_kw) < miss_kw - _NEAR_KW else attempt(is_reversed=False)


def has_a_trimmer(assets: Iterable[Asset]) -> bool:
    """Whether any can make up what stepped devices miss, by day and by night."""
    return any(asset.is_fast and not asset.generation for asset in assets)


def move(
    devices: Sequence[DeviceAllocation],
    change_kw: float,
    reason: str,
    *,
    at_least: bool = False,
    overrides_need: bool = False,
    is_reversed: bool = False,
) -> float:
    """Changes the devices' total by `change_kw` as nearly as they allow, and returns the change made.

    With `at_least`, a step that goes too far is better than one that falls short.
    """
    if abs(change_kw) < SETTLED_KW:
        return 0.0
    direction = Direction.DOWN if change_kw > 0 else Direction.UP
    left_kw, sign = change_kw, direction.sign
    smooth = [device for device in devices if not device.envelope.min_on_kw]
    in_order = sorted(devices, key=lambda device: device.asset.merit[direction])
    if is_reversed:  # the stepped devices swap places, and the smooth ones keep theirs
        stepped = [device for device in in_order if device.envelope.min_on_kw]
        in_order = [stepped.pop() if device.envelope.min_on_kw else device for device in in_order]
    for device in in_order:
        if left_kw * sign < SETTLED_KW:
            break
        (room_kw, limit), step_kw = device.room(direction), device.envelope.min_on_kw
        wanted_kw = device.asked_kw + sign * min(left_kw * sign, room_kw)
        if 0 < wanted_kw < step_kw:
            # Take the whole step when that comes nearer, once smooth devices have given the excess back.
            beyond_kw, short_kw = (step_kw, 0.0) if direction is Direction.DOWN else (0.0, step_kw)
            back_kw = sum(other.sure_range_kw(direction.opposite) for other in smooth)
            is_nearer = abs(beyond_kw - wanted_kw) - back_kw < abs(short_kw - wanted_kw)
            fits = abs(beyond_kw - device.asked_kw) <= room_kw
            wanted_kw = beyond_kw if at_least or (is_nearer and fits) else short_kw
        # A limit may have pushed it out of its range already. Moving in the other direction must not pull it back.
        low_kw, high_kw = device.envelope.safe if overrides_need else device.allowed
        within = min(low_kw, device.asked_kw), max(high_kw, device.asked_kw)
        left_kw -= set_power(device, wanted_kw, within, reason if room_kw >= left_kw * sign else limit)
    if not at_least and left_kw * sign < -SETTLED_KW and len(smooth) < len(devices):
        left_kw -= move(smooth, left_kw, reason)
    return change_kw - left_kw


def set_power(device: DeviceAllocation, wanted_kw: float, within: tuple[float, float], reason: str) -> float:
    """Sets one device and updates the flows of its branches. Returns the change made."""
    before_kw = device.expected_kw
    device.set(wanted_kw, within, reason)
    change_kw = device.expected_kw - before_kw
    for branch, share in device.branches:
        branch.flow_kw += share * change_kw
    return change_kw
