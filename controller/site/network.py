"""Who is behind which meter. A single home is a network of one node."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from controller.site.battery import BatterySpec
from controller.site.charger import VOLTS, ChargerSpec
from controller.site.community import ConnectionTable, Limits, MemberTable
from controller.site.devices import DeviceSpec, MeterSpec, PvSpec
from controller.site.inverter import BehindInverter, Inverter, InverterTable
from controller.site.series import SeriesSpec
from drivers.common.tomlfile import key_error, suggest

ROOT = "site"


@dataclass(frozen=True, slots=True)
class HouseRules:
    """What a battery may not do, as judged by the power that flows into its node."""

    battery: str
    grid_charging: bool
    grid_export: bool
    unfed_cars: tuple[str, ...]
    """The chargers that it may not feed."""


@dataclass(frozen=True, slots=True)
class Node:
    """A connection point or a member. It is billed for its own load and devices; its limits cover all behind it."""

    name: str
    parent: str | None
    meter: str | None
    devices: tuple[str, ...]
    buy: str = "buy"
    sell: str = "sell"
    """`buy`, `sell` and the three properties below are names of series."""
    fuse_kw: float | None = None
    """On each phase."""
    inverters: tuple[Inverter, ...] = ()
    house_rules: tuple[HouseRules, ...] = ()
    """Only of its batteries that have any."""

    @property
    def load(self) -> str:
        return "load" if self.name == ROOT else f"{self.name}.load"

    @property
    def import_limit(self) -> str:
        return f"{self.name}.import_limit"

    @property
    def export_limit(self) -> str:
        return f"{self.name}.export_limit"


@dataclass(frozen=True)
class Network:
    """The site's connection points, and the members behind each."""

    nodes: Mapping[str, Node]
    """Members come before connection points."""
    shares: bool = False
    """Whether members trade with each other."""
    loaded: frozenset[str] = frozenset()
    """The connection points that have a load of their own."""

    @cached_property
    def children(self) -> dict[str, list[Node]]:
        children: dict[str, list[Node]] = {name: [] for name in self.nodes}
        for node in self.nodes.values():
            if node.parent is not None:
                children[node.parent].append(node)
        return children

    @cached_property
    def points(self) -> list[Node]:
        """The connection points: the nodes that are connected to the public grid."""
        return [node for node in self.nodes.values() if node.parent is None]

    @cached_property
    def node_of(self) -> dict[str, Node]:
        """The node of each device, meters aside."""
        return {device: node for node in self.nodes.values() for device in node.devices}

    @cached_property
    def fused(self) -> list[Node]:
        """The nodes that have a fuse."""
        return [node for node in self.nodes.values() if node.fuse_kw is not None]

    @cached_property
    def inverters(self) -> list[Inverter]:
        return [inverter for node in self.nodes.values() for inverter in node.inverters]

    @cached_property
    def house_rules(self) -> dict[str, HouseRules]:
        """By battery."""
        return {rules.battery: rules for node in self.nodes.values() for rules in node.house_rules}

    def behind(self, node: Node) -> list[Node]:
        """The node itself and its members."""
        return [node, *self.children[node.name]]

    @cached_property
    def grid_meters(self) -> list[str]:
        """The meters whose sum is the site's power. Empty if they leave something out."""
        nodes = []
        for point in self.points:
            needs_own_meter = point.meter or point.devices or point.name in self.loaded
            nodes += [point] if needs_own_meter else self.children[point.name]
        meters = [node.meter for node in nodes if node.meter]
        return meters if len(meters) == len(nodes) else []


def network_of(
    devices: Mapping[str, DeviceSpec],
    members: Mapping[str, MemberTable],
    connections: Mapping[str, ConnectionTable],
    inverters: Mapping[str, InverterTable],
    *,
    shares: bool,
    site_load: SeriesSpec | None,
    site_limits: Limits,
) -> Network:
    """Builds the network from the site file's tables. Raises a validation error that names the key."""
    tables = {f"members.{name}": name for name in members} | {f"connections.{name}": name for name in connections}
    for key, name in tables.items():
        if name in (ROOT, "own", "community") or (name in members and name in connections):
            raise key_error(key, "this name is taken; choose another")
    meters = _meters(devices, members, connections)
    owned: dict[str, list[str]] = {name: [] for name in (*members, *connections, ROOT)}
    for name, spec in devices.items():
        if spec.member is not None and spec.member not in members:
            advice = suggest(spec.member, members) if members else f"add [members.{spec.member}]"
            raise key_error(f"devices.{name}.member", f'there is no member "{spec.member}"; {advice}')
        if not isinstance(spec, MeterSpec):
            owned[spec.member or ROOT].append(name)
    limits: dict[str, Limits] = {ROOT: site_limits, **members, **connections}
    fuses_kw = {name: table.fuse_a * VOLTS / 1000 for name, table in limits.items() if table.fuse_a}
    nodes, known = {}, (ROOT, "own", *connections)
    for name, member in members.items():
        if member.connection not in known:
            raise key_error(f"members.{name}.connection", f"no such connection; {suggest(member.connection, known)}")
        meter = devices.get(meters.get(name, ""))
        is_point = member.connection == "own" or (isinstance(meter, MeterSpec) and meter.role == "grid")
        parent = None if is_point else member.connection
        buy, sell = (f"{name}.{key}" if getattr(member, key) else key for key in ("buy", "sell"))
        nodes[name] = Node(name, parent, meters.get(name), tuple(owned[name]), buy, sell, fuses_kw.get(name))
    for name in (*connections, ROOT):
        nodes[name] = Node(name, None, meters.get(name), tuple(owned[name]), fuse_kw=fuses_kw.get(name))
    for name, own in _inverters(devices, inverters).items():
        nodes[name] = replace(nodes[name], inverters=tuple(own))
    for name, node in nodes.items():
        if rules := _house_rules(devices, node, nodes):
            nodes[name] = replace(node, house_rules=rules)
    loads = {ROOT: site_load} | {name: table.load_kw for name, table in connections.items()}
    loaded = frozenset(name for name, load in loads.items() if load is not None and load.value != 0)
    return Network(nodes, shares, loaded)


def _inverters(devices: Mapping[str, DeviceSpec], tables: Mapping[str, InverterTable]) -> dict[str, list[Inverter]]:
    """The inverters of each node that has any."""
    behind: dict[str, list[str]] = {name: [] for name in tables}
    for name, spec in devices.items():
        if isinstance(spec, BehindInverter) and spec.inverter is not None:
            if spec.inverter not in tables:
                advice = suggest(spec.inverter, tables) if tables else f"add [inverters.{spec.inverter}] with its ac_kw"
                raise key_error(f"devices.{name}.inverter", f'there is no inverter "{spec.inverter}"; {advice}')
            behind[spec.inverter].append(name)
    by_node: dict[str, list[Inverter]] = {}
    for name, names in behind.items():
        owners = {devices[device].member or ROOT for device in names}
        if len(owners) > 1:
            raise key_error(f"inverters.{name}", "its devices belong to different members; give each an inverter")
        plants = tuple(device for device in names if isinstance(devices[device], PvSpec))
        batteries = tuple(device for device in names if device not in plants)
        for owner in owners:
            by_node.setdefault(owner, []).append(Inverter(name, tables[name].ac_kw, plants, batteries))
    return by_node


def _house_rules(devices: Mapping[str, DeviceSpec], node: Node, nodes: Mapping[str, Node]) -> tuple[HouseRules, ...]:
    found = []
    for name in node.devices:
        if not isinstance(spec := devices[name], BatterySpec):
            continue
        cars: tuple[str, ...] = ()
        if not spec.feeds_cars:
            behind = (each for each in nodes.values() if node.name in (each.name, each.parent))
            cars = tuple(car for each in behind for car in each.devices if isinstance(devices[car], ChargerSpec))
        if cars or not (spec.grid_charging and spec.grid_export):
            found.append(HouseRules(name, spec.grid_charging, spec.grid_export, cars))
    return tuple(found)


def _meters(
    devices: Mapping[str, DeviceSpec], members: Mapping[str, MemberTable], connections: Mapping[str, ConnectionTable]
) -> dict[str, str]:
    """Each node's meter. A meter that nobody claims is the site's."""
    specs = {name: spec for name, spec in devices.items() if isinstance(spec, MeterSpec)}
    claimed = {name: spec.member for name, spec in specs.items() if spec.member}
    for section, tables in (("members", members), ("connections", connections)):
        for name, table in tables.items():
            if table.meter is not None and table.meter not in specs:
                raise key_error(f"{section}.{name}.meter", f"no such meter; {suggest(table.meter, specs)}")
            if table.meter is not None and claimed.setdefault(table.meter, name) != name:
                raise key_error(f"{section}.{name}.meter", f"it belongs to {claimed[table.meter]}; name another")
    meters: dict[str, str] = {}
    for name, spec in specs.items():
        if name not in claimed and spec.role == "member":
            raise key_error(f"devices.{name}.member", "is missing; say whose meter this is")
        if meters.setdefault(node := claimed.get(name, ROOT), name) != name:
            advice = "keep one, or give this one to a member or a connection"
            raise key_error(f"devices.{name}", f"{meters[node]} is the meter of {node} already; {advice}")
    return meters
