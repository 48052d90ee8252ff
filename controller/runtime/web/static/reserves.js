// The page "Reserves".
import { chart } from "./charts.js";
import { card, empty, field, figures, h, heading, list, pill, table } from "./dom.js";
import { WAYS, clock, kw, local, money, number, product, sentence, when } from "./words.js";

const RESULTS = {
  passed: ["good", "Delivered"], failed: ["bad", "Failed"], gap: ["warn", "Meter gap"], running: ["up", "Running"], rejected: ["calm", "Rejected"],
};
const MODES = { normal: "good", recovery: "warn", alert: "bad" };

export const needs = (site, chosen) => ({
  activation: ["activation", 1],
  report: [chosen.day ? `reserves?day=${chosen.day}` : "reserves", 2],
});

export function render({ site, now, chosen, documents: { activation, report } }) {
  const today = local(now.time).slice(0, 10), day = chosen.day || today, isToday = day === today;
  const picker = field("day", "Day", "date", day);
  if (!chosen.day) picker.dataset.key = today; // it moves on at midnight
  return [
    heading("Reserves", "Delivery is the baseline minus the meter, never a setpoint.", picker),
    earnings(report?.total && report, site.currency),
    isToday && live(now, activation),
    activations(report, chosen.order),
    frequency(isToday && now.telemetry?.products, report?.frequency, site.currency),
    isToday && standing(now),
    report?.notes?.length > 0 && h("details.card.small", {}, h("summary", {}, "How this is counted"), list(report.notes)),
  ];
}

function earnings(report, currency) {
  const total = report?.total ?? {}, lots = report?.frequency.total ?? {};
  const doubt = total.unpriced?.length || lots.is_unpriced ? "some of it has no price" : total.estimated?.length || lots.is_estimate ? "partly at expected prices" : "after penalties";
  return figures(
    ["Earned", money(report?.net_income), currency, report && doubt],
    ["mFRR capacity", money(total.capacity_income), currency, report && `energy ${money(total.energy_income)}, penalties ${money(total.penalties)}`],
    ["Delivered", number(total.delivered_kwh, 2), "kWh", report && `of ${number(total.ordered_kwh, 2)} kWh ordered`],
    ["Quarter-hours passed", number(total.quarters_passed, 0), report && `of ${total.quarters_ordered}`]);
}

function traceChart(id, version, rows) {
  const column = (index) => rows.map((row) => row[index]), edge = (sign) => rows.map((row) => (row[2] == null ? null : row[2] + sign * row[4]));
  return chart(id, version, "kW", rows.map((row) => 1000 * row[0]), [
    { name: "Target band", tint: "up", as: "band", low: edge(-1), y: edge(1) },
    { name: "Baseline", tint: "dim", as: "dash", y: column(1) },
    { name: "Metered", tint: "ink", as: "line", y: column(3) },
  ], { tall: true });
}

function live({ commitments, telemetry, time }, activation) {
  const orders = commitments.filter((c) => c.kind === "order" && c.running);
  if (!orders.length || !telemetry) return null;
  const sign = Math.sign(telemetry.ordered_kw) || (orders[0].direction === "up" ? 1 : -1), rows = activation?.rows ?? [];
  return card("Running now", pill("up", "Live"),
    h("p.dim", {}, orders.map((c) => `${c.id}: ${kw(c.power_kw)} kW ${c.direction} until ${when(c.end, time)}`).join("; ")),
    figures(["Ordered", number(sign * telemetry.ordered_kw, 2), "kW"],
      ["Delivering", number(telemetry.delivered_kw == null ? null : sign * telemetry.delivered_kw, 2), "kW", null, sign > 0 ? "up" : "down"],
      ["Baseline", number(telemetry.baseline_kw, 2), "kW"], ["Grid meter", number(telemetry.grid_kw, 2), "kW"]),
    rows.length > 1 && traceChart("live", activation.tag, rows));
}

function activations(report, chosen) {
  if (!report?.orders) return card("Activations", null, empty(report?.unavailable ?? "Reading the journal…"));
  if (!report.orders.length) return card("Activations", null, empty("No order has run on this day."));
  const traces = new Map(report.traces.map((trace) => [trace.id, trace])), orders = [...report.orders].reverse();
  const plotted = orders.filter((order) => order.result !== "rejected" && traces.has(order.id));
  const shown = plotted.find((order) => order.id === chosen) ?? plotted.find((order) => order.result !== "running");
  const name = (order) => (plotted.includes(order) ? h("button.link", { "data-pick": "order", value: order.id, "aria-pressed": `${order === shown}` }, order.id) : order.id);
  const energy = (order, key) => (order.result === "rejected" ? "" : number(order[key], 2));
  return card("Activations", shown && h("span.dim.small", {}, `${shown.id}: ${kw(shown.power_kw)} kW ${shown.direction}, ${clock(shown.start)}–${clock(shown.end)}`),
    shown && traceChart("past", `${report.tag} ${shown.id}`, traces.get(shown.id).rows),
    table(["Order", "Time|tight roomy", "Power|number", "Ordered kWh|number roomy", "Metered kWh|number", `Energy ${report.currency}|number roomy`, "Result|number"], orders.map((order) => [
      [name(order), order.reason && h("p.dim.small", {}, order.reason)], `${clock(order.start)}–${clock(order.end)}`,
      `${WAYS[order.direction][0]} ${kw(order.power_kw || order.requested_kw)} kW`,
      energy(order, "ordered_kwh"), energy(order, "delivered_kwh"), plotted.includes(order) && money(traces.get(order.id).energy_income), pill(...RESULTS[order.result]),
    ])));
}

function frequency(held, past, currency) {
  const lots = [...new Set([...Object.keys(held || {}), ...Object.keys(past?.lots ?? {})])];
  return lots.length > 0 && card("Frequency products", null,
    table(["Product|tight", "State", "Held kW|number", "Active kW|number", "Endurance|number roomy", "Score|number roomy", `${currency}|number`], lots.map((lot) => {
      const [is, was] = [held?.[lot], past?.lots[lot]];
      return [product(lot), is ? pill(MODES[is.mode], sentence(is.mode)) : pill("calm", "Not held"), kw(is?.capacity_kw), number(is?.activated_kw, 2),
        is ? `${number(is.endurance_minutes, 0)} min` : "–", number(was?.mean_spm, 3), money(was?.income)];
    })));
}

function standing({ commitments, time }) {
  return card("Orders and awards that stand", null, commitments.length
    ? table(["Id", "What|roomy", "Time|tight", "Power|number"], commitments.map((c) => [
      c.id, `${product(c.product)} ${c.kind}`, `${when(c.start, time)}–${when(c.end, c.start)}`, `${WAYS[c.direction]?.[0] ?? "↕"} ${kw(c.power_kw)} kW`]))
    : empty("None at present."));
}
