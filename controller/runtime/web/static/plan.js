// The page "Plan".
import { chart } from "./charts.js";
import { card, choice, empty, figures, h, heading, note, table } from "./dom.js";
import { KINDS, WAYS, clock, kw, money, number, percent, product, sentence, sum, when } from "./words.js";

const SLOT_MS = 900e3, HOURS = 0.25;
const STATUS = { optimal: "The best plan for", feasible: "The best plan found in time for", rules: "The solver failed, so simple rules cover" };

export const needs = (site) => ({ plan: ["plan", Object.keys(site.devices).length > 50 ? 60 : 3] });

export function render({ site, now, chosen, documents: { plan } }) {
  if (!plan?.slots) return [heading("Plan", ""), empty(plan ? sentence(`${plan.unavailable}.`) : "Loading the plan…")];
  const { slots } = plan, member = chosen.member || null, members = Object.entries(site.members);
  const ids = Object.keys(slots[0].devices).filter((id) => !member || site.devices[id].member === member);
  const starts = slots.map((slot) => Date.parse(slot.start)), edges = [...starts, starts.at(-1) + SLOT_MS];
  const steps = (values) => [...values, values.at(-1)], column = (key) => steps(slots.map((slot) => slot[key]));
  const draw = (id, unit, series, options, times = edges) => chart(id, `${plan.tag} ${member}`, unit, times, series, options);
  const groups = Object.keys(KINDS).map((kind) => [kind, ids.filter((id) => site.devices[id].kind === kind)]).filter(([, own]) => own.length);

  const netKw = slots.map((slot) => (member ? (slot.members?.[member]?.net_kw ?? null) : slot.grid_kw));
  const totalKw = (own) => slots.map((slot) => sum(own.map((id) => slot.devices[id].power_kw))), steeredKw = totalKw(ids);
  const power = [
    { name: "Other use", tint: "load", as: "bar", y: netKw.map((value, i) => (value == null ? null : value - steeredKw[i])) },
    ...groups.map(([kind, own]) => ({ name: KINDS[kind], tint: kind, as: "bar", y: totalKw(own) })),
    { name: member ? "Member's meter" : "Grid", tint: "ink", as: "step", y: steps(netKw) },
    ...(member ? [] : [{ name: "Baseline", tint: "dim", as: "dash", y: column("baseline_kw") }]),
  ];
  const levels = (key, scale) => groups.map(([kind, own]) => ({
    name: own.length > 1 ? `${KINDS[kind]}, mean of ${own.length}` : own[0], tint: kind, as: "line",
    y: slots.map((slot) => mean(own.map((id) => slot.devices[id][key]), scale)),
  })).filter(({ y }) => y.some((value) => value != null));
  const charge = levels("soc", 100), warmth = levels("temperature_c", 1), ends = edges.slice(1);
  const held = Object.entries(plan.held_kw).filter(([, y]) => y.some(Boolean)).map(([name, y], i) => ({
    name: WAYS[name] ?? product(name), tint: WAYS[name] ? name : ["pv", "ev_charger", "water_heater", "battery"][i % 4], as: "area",
    y: steps(y.map((value) => (name.endsWith("down") ? -value : value))),
  }));
  const prices = [{ name: "Buy", tint: "accent", as: "area", y: column("buy_per_kwh") }, { name: "Sell", tint: "pv", as: "step", y: column("sell_per_kwh") }];
  const energy = (sign) => number(HOURS * sum(slots.map((slot) => Math.max(sign * slot.grid_kw, 0))));
  return [
    heading("Plan", `${STATUS[plan.status]} the 24 hours from ${clock(starts[0])}.`,
      members.length > 0 && choice("member", "Whose devices", [["", "Whole community"], ...members], member ?? "")),
    note("warn", "What the plan cannot keep", plan.shortfalls.map((s) => `${s.device}: ${s.kind} falls short by ${number(s.amount)} ${s.unit}`)),
    note("calm", "What it had to assume", plan.warnings),
    figures(["Expected cost", money(plan.cost), plan.currency, "energy and wear"], ["From the grid", energy(1), "kWh"], ["To the grid", energy(-1), "kWh"],
      ["Highest import", kw(Math.max(...slots.map((slot) => slot.grid_kw), 0)), "kW"]),
    card("Power", h("span.dim.small", {}, "Use above zero, supply below"), draw("power", "kW", power, { tall: true })),
    h(".split", { "data-key": "charts" },
      card("Prices", null, draw("prices", `${plan.currency}/kWh`, prices)),
      card("Reserve held", null, held.length ? draw("held", "kW", held) : empty("No reserve is held in these hours.")),
      charge.length > 0 && card("State of charge", null, draw("charge", "%", charge, { range: [0, 102] }, ends)),
      warmth.length > 0 && card("Temperatures", null, draw("warmth", "°C", warmth, {}, ends))),
    ids.length > 0 && reasons(slots, ids, ids.includes(chosen.device) ? chosen.device : (ids.find((id) => site.devices[id].kind !== "pv") ?? ids[0]), now),
  ];
}

function mean(values, scale) {
  const known = values.filter((value) => value != null);
  return known.length ? (scale * sum(known)) / known.length : null;
}

/** Neighbouring slots with one reason make one row. */
function reasons(slots, ids, id, now) {
  const runs = [];
  for (const { start, devices: { [id]: decided } } of slots) {
    if (runs.at(-1)?.last.reason !== decided.reason) runs.push({ start, powers: [] });
    Object.assign(runs.at(-1), { last: decided, end: Date.parse(start) + SLOT_MS }).powers.push(decided.power_kw);
  }
  const level = (d) => (d.soc != null ? `${percent(d.soc)} %` : d.temperature_c != null ? `${number(d.temperature_c)} °C` : "");
  return card("Why", choice("device", "Device", ids.map((name) => [name, name]), id),
    table(["Time|tight", "Reason", "Mean kW|number", "Ends at|number roomy"],
      runs.map((run) => [`${when(run.start, now.time)}–${clock(run.end)}`, sentence(run.last.reason), kw(mean(run.powers, 1)), level(run.last)])));
}
