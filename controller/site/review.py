"""Goes through all that a site file refers to, as `gridkeel check` does."""

import time

from controller.dispatch import HORIZON_SLOTS
from controller.messaging.cim.bids import check_bids
from controller.series.forecasts import Forecasts
from controller.series.outlook import slot_edges
from controller.site.hardware import devices_of, profile_of
from controller.site.model import Site


def review(site: Site) -> list[str]:
    """Raises InputError for what is wrong. Returns warnings, such as what a command would still ask for."""
    warnings, missing = [], []
    for name, spec in site.devices.items():
        if spec.profile is not None and profile_of(site, name).watchdog_s is None and spec.kind != "meter":
            warnings.append(f"{name} has no watchdog: if the gateway dies, its last setting stays in force")
        missing += [f"devices.{name}.{key}" for key in ("profile", "modbus") if getattr(spec, key) is None]
    if not site.network().grid_meters:
        missing.append("a grid meter")
    if not missing:
        devices_of(site)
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
    return warnings + ["[web] is accepted, but this version does not use it"] * bool(site.web)
