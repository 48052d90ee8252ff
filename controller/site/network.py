"""Who is behind which meter. A single home is a network of one node."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from controller.site.charger import VOLTS
from controller.site.community import ConnectionTable, Limits, MemberTable
from controller.site.devices import DeviceSpec, MeterSpec
from controller.site.series import SeriesSpec
from drivers.common.tomlfile import key_error, suggest

ROOT = "site"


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
    loads = {ROOT: site_load} | {name: table.load_kw for name, table in connections.items()}
    loaded = frozenset(name for name, load in loads.items() if load is not None and load.value != 0)
    return Network(nodes, shares, loaded)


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
