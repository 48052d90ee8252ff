"""Who the site and its TSO are, from the site file and what follows from it."""

import re
from dataclasses import dataclass

from controller.site.cim import BiddingZone, CimTable
from controller.site.model import Site
from controller.wire.cim.fields import EIC, GS1
from controller.wire.cim.markup import Coded

NORDIC_MARKET = Coded("10Y1001A1001A91G", EIC)
_FINNISH_TIME = ("Europe/Helsinki", "Europe/Mariehamn")


@dataclass(frozen=True, slots=True)
class Tso:
    """The EIC codes of a TSO and of its control area."""

    party: str
    control_area: str


TSOS = {
    "DK": Tso("10X1001A1001A248", "10Y1001A1001A796"),
    "FI": Tso("10X1001A1001A264", "10YFI-1--------U"),
    "NO": Tso("10X1001A1001A38Y", "10YNO-0--------C"),
    "SE": Tso("10X1001A1001A418", "10YSE-1--------K"),
}
ZONES: dict[BiddingZone, str] = {
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "FI": "10YFI-1--------U",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
}


def zone_of(site: Site, cim: CimTable) -> BiddingZone | None:
    return cim.zone or ("FI" if str(site.site.timezone) in _FINNISH_TIME else None)


def tso_of(cim: CimTable, zone: BiddingZone | None) -> Coded | None:
    party = cim.tso or (TSOS[zone[:2]].party if zone else None)
    return Coded(party, EIC) if party else None


def party_of(cim: CimTable, zone: BiddingZone | None) -> Coded:
    """The site's id as a market party. An id that is neither an EIC nor a GS1 number is a national one."""
    return Coded(cim.party, cim.party_scheme or _scheme_by_form(cim.party) or (f"N{zone[:2]}" if zone else EIC))


def resource_of(cim: CimTable, zone: BiddingZone) -> Coded:
    return Coded(cim.resource, cim.resource_scheme or _scheme_by_form(cim.resource) or f"N{zone[:2]}")


def _scheme_by_form(name: str) -> str | None:
    if re.fullmatch("[0-9]{13}|[0-9]{18}", name):
        return GS1
    return EIC if re.fullmatch("[0-9]{2}[A-Z][0-9A-Z-]{13}", name) else None
