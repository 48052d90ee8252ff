"""Goes through all that a site file refers to, as `gridkeel check` does."""

import time
from collections.abc import Iterator
from dataclasses import replace

from controller.runtime.hardware import addressed_devices, clashes, has_optional_watchdog, misfits, profile_of
from controller.series.forecasts import Forecasts
from controller.series.outlook import HORIZON_SLOTS, slot_edges
from controller.site.community import Limits
from controller.site.model import Site
from controller.site.network import ROOT
from controller.wire.cim.bids import check_bids
from drivers.modbus.profile import Profile


def review(site: Site) -> list[str]:
    """Raises InputError for what is wrong. Returns warnings, such as what a command would still ask for."""
    warnings: list[str] = []
    missing: list[str] = []
    for name, spec in site.devices.items():
        if spec.profile is not None:
            warnings += _abandonment(name, profile_of(site, name))
        missing += [f"devices.{name}.{key}" for key in ("profile", "modbus") if getattr(spec, key) is None]
    if not site.network().grid_meters:
        missing.append("a grid meter")
    # The addresses of a site that cannot run yet may be placeholders.
    clashing = [replace(c, is_fatal=c.is_fatal and not missing) for c in clashes(site, addressed_devices(site))]
    for objection in (*misfits(site), *clashing):
        if objection.is_fatal:
            raise site.error(objection.key, objection.problem)
        warnings.append(str(objection))
    warnings += _unmeasured_fuses(site)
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


def _abandonment(name: str, profile: Profile) -> Iterator[str]:
    if not profile.file.control:
        return
    if profile.watchdog_s is None:
        sessions = "if the gateway dies, its last setting stays in force"
        yield f'{name} has no watchdog: {sessions}. Its profile says: "{profile.when_abandoned}"'
    elif has_optional_watchdog(profile):
        yield f'{name} may lack a watchdog, which is optional. Its profile says: "{profile.when_abandoned}"'


def _unmeasured_fuses(site: Site) -> Iterator[str]:
    tables: dict[str, tuple[str, Limits]] = {ROOT: ("site", site.site)}
    tables |= {name: (f"members.{name}", table) for name, table in site.members.items()}
    tables |= {name: (f"connections.{name}", table) for name, table in site.connections.items()}
    for name, node in site.network().nodes.items():
        key, limits = tables[name]
        if limits.fuse_a is None or node.meter is None or site.devices[node.meter].profile is None:
            continue
        if (profile := profile_of(site, node.meter)).file.phases is None:
            problem = f"{profile.name} gives no phase currents, so one overloaded phase would go unseen"
            yield f"{key}.fuse_a: {problem}; give {node.meter} a profile with a [phases] table"
