"""The site file as a whole. docs/reference/site-file.md is its reference."""

from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import ConfigDict, Field, PrivateAttr, field_validator, model_validator

from controller.site.community import CommunityTable, ConnectionTable, Limits, MemberTable, PeakTable
from controller.site.cooperation import CooperationTable
from controller.site.device_table import DeviceTable
from controller.site.devices import DeviceSpec
from controller.site.fields import Name, Zone
from controller.site.goals import GoalsTable
from controller.site.home_assistant import HomeAssistantTable
from controller.site.inverter import InverterTable
from controller.site.journal import JournalTable
from controller.site.mqtt import BrokerUrl as BrokerUrl
from controller.site.mqtt import MqttTable as MqttTable
from controller.site.network import ROOT, Network, network_of
from controller.site.reserves import MfrrTable, ReservesTable
from controller.site.secret import without_secrets
from controller.site.series import SeriesField
from controller.site.simulation import SimulationTable
from controller.site.tiers import TiersTable
from controller.site.web import WebTable
from drivers.common.errors import InputError
from drivers.common.tomlfile import RelativePath, Table, key_error, read_toml, suggest

Spec = TypeVar("Spec", bound=DeviceTable)

FORMAT = 1
SITE_SERIES = ("buy", "sell", "load", "outdoor")
"""Series are named by these words and by device ids, so no device may take one."""


class SiteTable(Limits):
    """The site's identity, time zone and currency, and the limits of its grid connection."""

    id: Name
    timezone: Zone
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "EUR"
    zero_export_below: float | None = None
    """Nothing is exported while the selling price is below this."""
    state_dir: RelativePath = Field(default=Path("state"), validate_default=True)


class PricesTable(Table):
    """What the site pays for import and earns for export, per kWh, and any charge on its peak."""

    buy: SeriesField | None = None
    sell: SeriesField | None = None
    peak: PeakTable | None = None
    buy_tiers: TiersTable | None = None
    sell_tiers: TiersTable | None = None

    @property
    def tiers(self) -> dict[str, TiersTable]:
        """By the price that they change: "buy" or "sell"."""
        return {side: table for side, table in (("buy", self.buy_tiers), ("sell", self.sell_tiers)) if table}


class ForecastTable(Table):
    """Where the forecasts of load, outdoor temperature and carbon intensity come from."""

    load_kw: SeriesField | None = None
    outdoor_c: SeriesField | None = None
    carbon_g_per_kwh: SeriesField | None = None


class ControlTable(Table):
    """How often the control loop runs, and how long a plan may take to solve."""

    period_s: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    solve_limit_s: Annotated[float, Field(gt=0, le=600)] = 20.0

    @property
    def stale_s(self) -> float:
        """A reading older than this makes its device silent."""
        return 3 * self.period_s + 2


class Site(Table):
    """A validated site file."""

    model_config = ConfigDict(hide_input_in_errors=True)

    format: int = FORMAT
    site: SiteTable
    mqtt: MqttTable | None = None
    web: WebTable | None = None
    home_assistant: HomeAssistantTable | None = None
    prices: PricesTable = Field(default_factory=PricesTable)
    forecast: ForecastTable = Field(default_factory=ForecastTable)
    goals: GoalsTable = Field(default_factory=GoalsTable)
    control: ControlTable = Field(default_factory=ControlTable)
    journal: JournalTable = Field(default_factory=JournalTable)
    reserves: ReservesTable = Field(default_factory=ReservesTable)
    simulation: SimulationTable = Field(default_factory=SimulationTable)
    community: CommunityTable | None = None
    cooperation: CooperationTable = Field(default_factory=CooperationTable)
    connections: dict[Name, ConnectionTable] = Field(default_factory=dict)
    members: dict[Name, MemberTable] = Field(default_factory=dict)
    inverters: dict[Name, InverterTable] = Field(default_factory=dict)
    devices: dict[Name, DeviceSpec] = Field(default_factory=dict)
    _path: Path = PrivateAttr(default=Path("site"))

    @field_validator("format")
    @classmethod
    def _format_is_known(cls, number: int) -> int:
        if number != FORMAT:
            raise ValueError(f"this version reads format {FORMAT}, not {number}; upgrade Gridkeel")
        return number

    @model_validator(mode="after")
    def _names_are_free(self) -> Self:
        series = {f"{node}.{name}" for node in (*self.members, *self.connections, "community") for name in SITE_SERIES}
        if self.forecast.carbon_g_per_kwh is not None:
            series.add("carbon")
        elif any(goals.carbon for goals in self.goals_by_node.values()):
            raise key_error("forecast.carbon_g_per_kwh", "is missing, and a carbon goal needs it; add it as a series")
        for name in self.devices.keys() & {*SITE_SERIES, *series}:
            raise key_error(f"devices.{name}", "this name belongs to a series; rename the device")
        return self

    @model_validator(mode="after")
    def _references_are_known(self) -> Self:
        network = self.network()  # checks the names of members, connections, meters and inverters
        for name in self.inverters.keys() - {inverter.name for inverter in network.inverters}:
            raise key_error(f"inverters.{name}", f'has no devices; add inverter = "{name}" to its PV and its battery')
        for name in self.mfrr.metered:
            able = [key for key, spec in self.devices.items() if spec.kind != "meter" and spec.measures_power]
            if name not in able:
                problem = f'"{name}" is not a device that is steered and measures its power; {suggest(name, able)}'
                raise key_error("reserves.mfrr.metered", problem)
        for name in set(self.mfrr.offer.without) - self.devices.keys():
            problem = f'there is no device "{name}"; {suggest(name, self.devices)}'
            raise key_error("reserves.mfrr.offer.without", problem)
        for index, award in enumerate(self.simulation.awards):
            if award.product not in self.reserves.products:
                problem = f"is not known; {suggest(award.product, self.reserves.products)}"
                raise key_error(f"simulation.awards[{index}].product", problem)
        for name in self.simulation.members.keys() - self.members.keys():
            raise key_error(f"simulation.members.{name}", f"no such member; {suggest(name, self.members)}")
        for name, simulated in self.simulation.devices.items():
            if name not in self.devices:
                raise key_error(f"simulation.devices.{name}", f"no such device; {suggest(name, self.devices)}")
            for key in simulated.model_fields_set - simulated.OWN_KEYS - type(self.devices[name]).model_fields.keys():
                problem = f"a {self.devices[name].kind} has no such key; remove it"
                raise key_error(f"simulation.devices.{name}.{key}", problem)
        return self

    @model_validator(mode="after")
    def _tiers_have_one_bill(self) -> Self:
        for side in self.prices.tiers if self.members or self.connections else ():
            raise key_error(f"prices.{side}_tiers", "work only on a site with one bill and one connection; remove them")
        return self

    @model_validator(mode="after")
    def _can_cooperate(self) -> Self:
        for name in self.cooperation.lambdas.keys() - self.members.keys():
            raise key_error(f"cooperation.lambdas.{name}", f"no such member; {suggest(name, self.members)}")
        if self.cooperation.group is None:
            return self
        if self.members or self.connections:
            raise key_error("cooperation.group", "is for gateways that serve one home each; remove it and peers")
        if self.mfrr.baseline != "schedule" or self.mfrr.metered:
            advice = 'under [reserves.mfrr], set baseline = "schedule" and remove metered'
            raise key_error("cooperation.group", f"the agreed plan becomes the grid meter's baseline; {advice}")
        if self.mqtt and self.mqtt.group_url and self.mqtt.group_url.scheme == "embedded":
            raise key_error("mqtt.group_url", 'must be a broker that every gateway reaches; write "mqtts://HOST:PORT"')
        if set(self.cooperation.peers) == {self.site.id}:
            raise key_error("cooperation.peers", "names only this site; add the ids of the other gateways")
        return self

    @property
    def mfrr(self) -> MfrrTable:
        """The mFRR rules. Without `[reserves.mfrr]`, orders are served but no baseline is frozen ahead of them."""
        if self.reserves.mfrr is not None:
            return self.reserves.mfrr
        rules = MfrrTable(gate_minutes=0.0)
        rules._has_product_prices = self.reserves.has_product_prices
        return rules

    @property
    def goals_by_node(self) -> dict[str, GoalsTable]:
        """The goals of the site and of each member, leaving out those that weigh money alone."""
        goals = {name: member.goals or self.goals for name, member in self.members.items()} | {ROOT: self.goals}
        return {name: table for name, table in goals.items() if not table.is_money_alone}

    @property
    def makes_offers(self) -> bool:
        return self.reserves.mfrr is not None or self.reserves.has_product_prices

    def specs(self, kind: type[Spec]) -> dict[str, Spec]:
        """The devices of one kind."""
        return {name: spec for name, spec in self.devices.items() if isinstance(spec, kind)}

    def with_state_dir(self, state_dir: Path) -> "Site":
        return self.model_copy(update={"site": self.site.model_copy(update={"state_dir": state_dir})})

    def with_offer(self, **keys: object) -> "Site":
        """The same site with other values under `[reserves.mfrr.offer]`."""
        mfrr = self.mfrr.model_copy(update={"offer": self.mfrr.offer.model_copy(update=keys)})
        return self.model_copy(update={"reserves": self.reserves.model_copy(update={"mfrr": mfrr})})

    def network(self) -> Network:
        """Who is behind which meter. It is built anew on each call."""
        return network_of(
            self.devices,
            self.members,
            self.connections,
            self.inverters,
            shares=self.community is not None,
            site_load=self.forecast.load_kw,
            site_limits=self.site,
        )

    @property
    def folder(self) -> Path:
        return self._path.parent

    def error(self, key: str, problem: str) -> InputError:
        """An error about a key, for what a command finds out after loading."""
        return InputError(f"{self._path}: {key}: {problem}")

    def web_password(self) -> str | None:
        """The dashboard's password, read afresh. Raises InputError."""
        try:
            return self.web.password.reveal() if self.web and self.web.password else None
        except InputError as error:
            raise self.error("web.password", str(error)) from None

    def broker(self) -> BrokerUrl:
        if self.mqtt is None:
            raise self.error("mqtt.url", 'is missing; add [mqtt] with url = "mqtt://127.0.0.1:1883"')
        return self.mqtt.url


def load_site(path: str | Path) -> Site:
    """Read and validate a site file, or raise InputError."""
    try:
        site = read_toml(Path(path), Site)
    except InputError as error:
        raise InputError(without_secrets(str(error))) from None
    site._path = Path(path)
    return site
