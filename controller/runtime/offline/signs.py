"""Finds likely wrong signs, from what the devices of one site read at the same moment."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from controller.site.model import Site
from drivers.registry import enclosure_of
from drivers.transport import Device

_NOISE_KW = 0.1
_STANDBY_SHARE = 0.03
"""Of its rating: what an inverter may draw at night."""
_MISMATCH_SHARE = 0.15
"""Of the devices' power: they are not read at one instant, and some measure on their DC side."""


def sign_hints(site: Site, devices: Sequence[Device], measured_kw: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    """Each as a device's id and the hint. `measured_kw` leaves out what is unknown, estimated or implausible."""
    by_id = {device.id: device for device in devices}
    trusted_kw = dict(measured_kw)
    devices_in = Counter(enclosure_of(device) for device in devices)
    for name, power_kw in measured_kw.items():
        spec = site.devices[name]
        if spec.kind == "pv" and devices_in[enclosure_of(by_id[name])] > 1:
            del trusted_kw[name]  # a hybrid's AC power includes its battery's
        elif spec.kind == "pv" and power_kw > max(_NOISE_KW, _STANDBY_SHARE * spec.peak_kw):
            del trusted_kw[name]
            yield name, f"wrong sign? PV cannot consume {power_kw:.2f} kW; {_advice(by_id[name])}"
        elif spec.kind != "meter" and not spec.can_produce and power_kw < -_NOISE_KW:
            del trusted_kw[name]
            yield name, f"wrong sign? It reads as producing {-power_kw:.2f} kW, which it cannot; {_advice(by_id[name])}"
    network = site.network()
    for node in network.nodes.values():
        if node.meter is not None and node.meter in measured_kw:
            behind = [name for each in network.behind(node) for name in each.devices]
            yield from _balance(site, by_id, node.meter, behind, trusted_kw)


def _balance(
    site: Site, devices: Mapping[str, Device], meter: str, behind: Sequence[str], power_kw: Mapping[str, float]
) -> Iterator[tuple[str, str]]:
    """What a meter reads beyond its devices is the household's load, which is never negative."""
    producers = [name for name in behind if site.devices[name].can_produce]
    min_kw = {name: -(site.devices[name].rated_kw or 0.0) for name in producers}
    min_kw |= {name: power_kw[name] for name in behind if name in power_kw}
    meter_kw = power_kw[meter]
    devices_kw = sum(min_kw.values())
    slack_kw = _NOISE_KW + _MISMATCH_SHARE * sum(map(abs, min_kw.values()))
    load_kw = meter_kw - devices_kw
    if load_kw >= -slack_kw:
        return
    if not producers and meter_kw < 0:
        seen = f"It exports {-meter_kw:.2f} kW, and nothing behind it can produce"
    elif meter_kw < 0 and devices_kw <= 0:
        seen = f"It exports {-meter_kw:.2f} kW, and the devices behind it give at most {abs(devices_kw):.2f} kW"
    else:
        seen = f"It reads {meter_kw:.2f} kW, and the devices behind it take {devices_kw:.2f} kW"
    otherwise = "a producer is missing from the site file"
    # Those whose power, with its sign turned, would make the sum come out.
    batteries = [name for name in producers if name in power_kw and load_kw + 2 * power_kw[name] >= -slack_kw]
    for name in batteries:
        claim = f"It reads as charging at {power_kw[name]:.2f} kW, which {meter} does not see"
        yield name, f"wrong sign? {claim}. If it is discharging, {_advice(devices[name])}"
    if -meter_kw - devices_kw >= -slack_kw:
        yield meter, f"wrong sign? {seen}. Unless {otherwise}, {_advice(devices[meter])}"
    elif not batteries:
        yield meter, f"{seen}. Check that it measures every phase and all of them, or whether {otherwise}"


def _advice(device: Device) -> str:
    if "invert" in device.profile.file.options:
        is_inverted = device.profile.with_defaults(device.options)["invert"]
        return f"set options = {{ invert = {'false' if is_inverted else 'true'} }}"
    return "check its wiring, and the sign of the power's scale in its profile"
