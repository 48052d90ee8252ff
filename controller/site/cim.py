"""The `[reserves.mfrr.cim]` table: who the site is in IEC 62325 documents."""

from typing import Annotated, Literal

from pydantic import Field

from controller.site.series import SeriesField
from drivers.common.tomlfile import Table

CodingScheme = Literal["A01", "A10", "NDK", "NFI", "NNO", "NSE"]
BiddingZone = Literal["DK1", "DK2", "FI", "NO1", "NO2", "NO3", "NO4", "NO5", "SE1", "SE2", "SE3", "SE4"]


class CimTable(Table):
    """The site's identity and bid settings for exchanging IEC 62325 (CIM) documents with a TSO."""

    party: str
    resource: str
    party_scheme: CodingScheme | None = None
    resource_scheme: CodingScheme | None = None
    """Left out, each of these two schemes is inferred from the form of its id."""
    answer_others: bool = True
    """Whether series for other resources are answered as unavailable, or left for another site to answer."""
    bids: bool = False
    """Whether the daemon sends its offers as reserve bids."""
    zone: BiddingZone | None = None
    """It also determines the TSO and the control area. Left out: FI, for a site on Finnish time."""
    tso: Annotated[str, Field(pattern="^[0-9A-Z-]{16}$")] | None = None
    """The EIC that bids go to, if not that of the zone's TSO."""
    direct: bool = False
    """Whether bids are open to direct activation as well as scheduled."""
    psr_type: Annotated[str, Field(pattern="^(A0[1-9]|A1[0-4]|B0[1-9]|B[1-6][0-9]|B7[0-4])$")] | None = None
    energy_price: float | None = None
    """The least that a bid asks for each kWh delivered, beyond the reference price."""
    reference_price: SeriesField | None = None
    """Stands in for `reserves.mfrr.reference_price`."""
    eur_rate: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """Euros for one unit of the site's currency."""
