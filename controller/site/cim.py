"""The `[reserves.mfrr.cim]` table: who the site is in IEC 62325 documents."""

from drivers.tomlfile import Table


class CimTable(Table):
    party: str
    resource: str
    bids: bool = False
    """Whether the daemon sends its offers as reserve bids."""
