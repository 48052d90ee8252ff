"""Goes through all that a site file refers to, as `gridkeel check` does."""

import time
from collections.abc import Iterator

from controller.runtime.hardware import HardwareProblem, addressed_devices, profile_mismatches, profile_of
from controller.series.forecasts import Forecasts
from controller.series.outlook import HORIZON_SLOTS, slot_edges
from controller.series.sessions import recorded_sessions
from controller.site.charger import ChargerSpec, Sessions
from controller.site.community import Limits
from controller.site.model import Site
from controller.site.network import ROOT
from controller.wire.cim.bids import check_bids
from drivers.registry import find_clashes
from drivers.traits import DeviceTraits


def check_site(site: Site) -> list[str]:
    """Raises InputError for what is wrong. Returns warnings, such as what a command would still ask for."""
    warnings: list[str] = []
    missing: list[str] = []
    for name, spec in site.devices.items():
        if spec.profile is not None:
            warnings += _watchdog_warnings(name, profile_of(site, name).traits)
        missing += [f"devices.{name}.{key}" for key in ("profile", "modbus") if getattr(spec, key) is None]
    if not site.network().grid_meters:
        missing.append("a grid meter")
    # The addresses of a site that cannot run yet may be placeholders.
    clashes = [HardwareProblem.of_clash(clash, is_fatal=not missing) for clash in find_clashes(addressed_devices(site))]
    for problem in (*profile_mismatches(site), *clashes):
        if problem.is_fatal:
            raise site.error(problem.key, problem.message)
        warnings.append(str(problem))
    warnings += _unmeasured_fuses(site)
    for name, charger in site.specs(ChargerSpec).items():
        if charger.history is not None:
            warnings += _history_warnings(site, f"devices.{name}.history", charger.history)
    if site.mqtt is None:
        missing.append("mqtt.url")
    if site.prices.buy is None:
        missing.append("prices.buy")
    else:
        warnings += Forecasts(site).outlook(slot_edges(time.time(), HORIZON_SLOTS)).warnings()
    if missing:
        warnings.append(f"`gridkeel run` also needs: {', '.join(missing)}")
    if site.mfrr.cim and site.mfrr.cim.bids:
        check_bids(site)
    site.web_password()
    return warnings


def _history_warnings(site: Site, key: str, history: Sessions) -> Iterator[str]:
    if not any(session.leave_s <= time.time() for session in recorded_sessions(site, key, history)):
        yield f"{key}: none of its sessions is over yet, so nothing is learned from it; check `shift_days`"


def _watchdog_warnings(name: str, traits: DeviceTraits) -> Iterator[str]:
    if not traits.is_steerable:
        return
    quote = f'Its profile says: "{traits.when_abandoned}"'
    if traits.watchdog_s is None:
        yield f"{name} has no watchdog: if the gateway dies, its last setting stays in force. {quote}"
    elif traits.watchdog_is_optional:
        yield f"{name} may lack a watchdog, which is optional. {quote}"


def _unmeasured_fuses(site: Site) -> Iterator[str]:
    tables: dict[str, tuple[str, Limits]] = {ROOT: ("site", site.site)}
    tables |= {name: (f"members.{name}", table) for name, table in site.members.items()}
    tables |= {name: (f"connections.{name}", table) for name, table in site.connections.items()}
    for name, node in site.network().nodes.items():
        key, limits = tables[name]
        if limits.fuse_a is None or node.meter is None or site.devices[node.meter].profile is None:
            continue
        profile = profile_of(site, node.meter)
        if "currents_a" not in profile.traits.reads:
            problem = f"{profile.name} gives no phase currents, so one overloaded phase would go unseen"
            yield f"{key}.fuse_a: {problem}; give {node.meter} a profile with a [phases] table"
