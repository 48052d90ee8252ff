"""What is wrong with the devices and the plan, in words for the site's owner."""

from collections.abc import Mapping

from controller.assets.charger import Charger
from controller.dispatch import Dispatch


def problems(dispatch: Dispatch, errors: Mapping[str, str]) -> list[str]:
    """`errors` are the drivers'."""
    silent, left_out = dispatch.silent, "it is left out of offers"
    found = [f"{name} is silent: {errors.get(name, 'its readings are not usable')}" for name in silent]
    found += [f"{name}: {error}" for name, error in errors.items() if name not in silent]
    found += [f"{name} does not follow: {why}; {left_out}" for name, why in dispatch.following.strays.items()]
    found += [f"{name}: the car takes no current; {left_out}" for name, is_new in _idle_cars(dispatch) if is_new]
    if dispatch.responder.meters and dispatch.responder.frequency_hz is None:
        found.append("the frequency is unknown or implausible, so nothing responds to it")
    if dispatch.plan_fault and dispatch.plan:
        instead = "self-consumption rules" if dispatch.plan.status == "rules" else "the last good plan"
        found.append(f"{dispatch.plan_fault}; following {instead}")
    return found


def notices(dispatch: Dispatch) -> list[str]:
    """What is worth knowing, and no fault."""
    found = [f"{name} was set by hand, and is left alone for now" for name in dispatch.tracker.overridden]
    return found + [
        f"{name}: the car has stopped, and may be full" for name, is_new in _idle_cars(dispatch) if not is_new
    ]


def _idle_cars(dispatch: Dispatch) -> list[tuple[str, bool]]:
    """With whether each has had nothing at all yet."""
    return [
        (name, state.level < 0.1)
        for name, state in dispatch.tracker.states.items()
        if isinstance(asset := dispatch.assets[name], Charger) and asset.is_asleep(state)
    ]
