// Where the power comes from and goes to.
import { icon, svg } from "./dom.js";
import { IDLE_KW, KINDS, kw, percent, sum } from "./words.js";

const WIDTH = 420, HUB = 160, RADIUS = 27;

export function flows(site, telemetry) {
  const all = Object.values(telemetry.devices).filter((device) => device.kind !== "meter");
  const of = (kind) => all.filter((device) => device.kind === kind);
  const node = (kind) => {
    const known = of(kind).filter((device) => device.power_kw != null);
    return of(kind).length > 0 && { kind, label: KINDS[kind], outKw: known.length ? sum(known.map((d) => d.power_kw)) : null };
  };
  const gridKw = telemetry.grid_kw, battery = node("battery");
  const grid = { kind: "grid", outKw: gridKw == null ? null : -gridKw, label: gridKw > IDLE_KW ? "From grid" : gridKw < -IDLE_KW ? "To grid" : "Grid" };
  const stored = Object.entries(telemetry.devices).filter(([, d]) => d.kind === "battery" && d.soc != null)
    .map(([id, d]) => [site.devices[id].capacity_kwh, d.soc]);
  if (stored.length) battery.label = `${battery.outKw > IDLE_KW ? "Charging" : battery.outKw < -IDLE_KW ? "Giving" : "Battery"}, ${percent(sum(stored.map(([kwh, soc]) => kwh * soc)) / sum(stored.map(([kwh]) => kwh)))} %`;
  const rest = { kind: "load", label: "Other use", outKw: gridKw == null ? null : gridKw - sum(all.map((d) => d.power_kw)) };
  const above = [node("pv"), grid, battery].filter(Boolean);
  const loads = Object.keys(KINDS).filter((kind) => kind !== "pv" && kind !== "battery");
  const below = [rest, ...loads.map(node)].filter(Boolean);
  const mostKw = Math.max(...[...above, ...below].map((n) => Math.abs(n.outKw ?? 0)), 3);
  const said = [...above, ...below].map((n) => `${n.label}: ${n.outKw == null ? "unknown" : `${kw(Math.abs(n.outKw))} kW`}`).join(". ");
  const row = (nodes, side) => nodes.map((n, i) => branch(n, (WIDTH * (i + 0.5)) / nodes.length, side, mostKw));
  return svg("svg", { class: "flows", viewBox: `0 0 ${WIDTH} ${2 * HUB}`, role: "img", "aria-label": said },
    row(above, -1), row(below, 1), svg("circle", { class: "hub", cx: WIDTH / 2, cy: HUB, r: 7 }));
}

/** `outKw` flows from the hub to the node. */
function branch({ kind, label, outKw }, x, side, mostKw) {
  const y = HUB + side * 88, edge = y - side * (RADIUS + 3), size = outKw == null ? null : Math.abs(outKw), isIdle = !(size > IDLE_KW);
  const d = `M${WIDTH / 2} ${HUB}C${WIDTH / 2} ${HUB + side * 38} ${x} ${edge - side * 44} ${x} ${edge}`;
  const top = side < 0 ? y - RADIUS - 26 : y + RADIUS + 21, isBackward = kind === "load" && outKw < -IDLE_KW;
  return svg("g", { class: isIdle ? `${kind} idle` : kind },
    svg("path", { class: "track", d }),
    svg("path", { class: outKw < 0 ? "flowing inward" : "flowing", d, "stroke-width": isIdle ? 0 : (3.5 + (4 * size) / mostKw).toFixed(1) }),
    svg("circle", { cx: x, cy: y, r: RADIUS }),
    svg("g", { transform: `translate(${x - 13} ${y - 13})` }, icon(kind, { width: 26, height: 26 })),
    svg("text", { class: "power", x, y: top }, size == null ? "unknown" : `${kw(isBackward ? outKw : size)} kW`),
    svg("text", { x, y: top + 17 }, label));
}
