// The page "Now".
import { big, card, empty, field, figures, h, heading, icon, note, pill } from "./dom.js";
import { flows } from "./flows.js";
import { IDLE_KW, KINDS, WAYS, kw, number, percent, product, sentence, when } from "./words.js";

const SHOWN = 15, STALE_MS = 90e3;
const LIMITS = {
  plan: "Following the plan", reserve: "Delivering an order", baseline: "Holding the baseline", device: "At its own limit",
  connection: "Held by the connection's limit", fuse: "Held by a fuse", comfort: "Keeping comfort", peak: "Holding the peak down",
  sun: "Following the sun", inverter: "At its inverter's limit", "house rule": "Held back by a house rule",
  departure: "Charging for the departure", dwell: "Resting after a switch", frequency: "Serving the frequency",
  "self-consumption": "Following the home's own use",
};

export const needs = () => ({});

export function render({ site, now, chosen }) {
  const { telemetry, status } = now;
  const problems = [...(status.problems ?? [])];
  if (!now.broker_connected && telemetry) problems.push("the broker is not connected, so no new order can arrive");
  if (telemetry && Date.parse(now.time) - Date.parse(telemetry.time) > STALE_MS) problems.push(`these readings are from ${when(telemetry.time, now.time)}`);
  if (!telemetry) return [heading("Starting", "Reading the devices and making the first plan."), note("calm", "Worth knowing", status.notices)];
  return [
    heading(headline(now), problems.length ? "Something needs a look." : "Every device answers, and the plan is fresh."),
    note("warn", "What is wrong", problems),
    note("calm", "Worth knowing", status.notices),
    h(".split.wide", { "data-key": "top" },
      card("Power flow", telemetry.frequency_hz != null && h("span.dim.small", {}, `${number(telemetry.frequency_hz, 2)} Hz`), flows(site, telemetry)),
      h(".stack", {}, atHand(now), promised(now))),
    devices(site, now, chosen),
  ];
}

function headline({ telemetry: { ordered_kw: orderedKw, grid_kw: gridKw } }) {
  if (Math.abs(orderedKw) > IDLE_KW) return `Helping the grid: using ${kw(Math.abs(orderedKw))} kW ${orderedKw > 0 ? "less" : "more"} on order`;
  if (gridKw == null) return "The grid meter is silent";
  if (Math.abs(gridKw) < 0.1) return "Running on its own power";
  return gridKw > 0 ? `Taking ${kw(gridKw)} kW from the grid` : `Feeding ${kw(-gridKw)} kW into the grid`;
}

function atHand(now) {
  const { reserve_up_kw: up, reserve_down_kw: down } = now.telemetry;
  return card("Reserve at hand", now.paused_until ? pill("warn", "Paused") : pill("good", "Taking part"),
    figures([WAYS.up, kw(up), "kW", "less from the grid", "up"], [WAYS.down, kw(down), "kW", "more from the grid", "down"]),
    h(".row", {},
      h("span.dim.small", {}, now.paused_until ? `Paused until ${when(now.paused_until, now.time)}` : "Can be held for 15 minutes"),
      h("button", { "data-do": now.paused_until ? "resume" : "pause" }, now.paused_until ? "Resume" : "Pause…")));
}

function promised({ commitments, time }) {
  const line = (c) => h(".row.small", {},
    h("span", {}, h("b", {}, `${kw(c.power_kw)} kW ${c.direction ?? "both ways"}`), c.kind === "order" ? " ordered" : ` held, ${product(c.product)}`),
    c.running && pill("good", "Now"), h("span.dim", {}, `${when(c.start, time)}–${when(c.end, c.start)}`));
  return card("Promised", h("a.dim.small", { href: "#reserves" }, "All reserves"),
    commitments.length ? commitments.slice(0, 3).map(line) : h("p.dim", {}, "No order or award stands."));
}

function devices(site, now, chosen) {
  const search = (chosen.search ?? "").toLowerCase(), owner = (id) => site.members[site.devices[id].member] ?? "";
  const isSick = ([id, d]) => !d.ok || (now.status.problems ?? []).some((p) => p.startsWith(`${id} `) || p.startsWith(`${id}:`));
  const all = Object.entries(now.telemetry.devices), rank = (entry) => (isSick(entry) ? 0 : entry[1].kind === "meter" ? 2 : 1);
  const found = all.filter(([id, d]) => `${id} ${KINDS[d.kind]} ${owner(id)}`.toLowerCase().includes(search)).sort((a, b) => rank(a) - rank(b));
  const shown = chosen.all ? found : found.slice(0, SHOWN);
  return h("section.stack", { "data-key": "devices", "aria-label": "Devices" },
    h(".row", {}, h("h2", {}, "Devices ", h("span.dim", {}, `${all.filter(([, d]) => d.ok).length} of ${all.length} answer`)),
      all.length > SHOWN && field("search", "Find a device or member", "search", chosen.search)),
    found.length ? h(".devices", {}, shown.map((entry) => device(...entry, owner(entry[0]), isSick(entry), now))) : empty("Nothing matches."),
    shown.length < found.length && h("button", { "data-pick": "all", value: "yes" }, `Show all ${found.length}`));
}

function device(id, d, owner, isSick, now) {
  const health = !d.ok ? pill("bad", "Silent") : d.overridden ? pill("calm", "Set by hand") : isSick ? pill("warn", "Needs a look") : null;
  const button = (action, text) => h("button", { "data-do": action, value: id, "aria-label": `${text}: ${id}` }, text);
  const car = Object.hasOwn(now.cars, id) && now.cars[id], boost = Object.hasOwn(now.boosts, id) && now.boosts[id];
  const wish = car && (car.target_soc != null ? `${percent(car.target_soc)} %` : `${Number(car.energy_kwh.toFixed(1))}\u00a0kWh`);
  return h(`article.card.device.${d.kind}`, { "data-key": id, "aria-label": id },
    h(".row", {}, h("span.badge", {}, icon(d.kind)),
      h(".name", {}, h("h3", {}, id), h("p.dim.small", {}, [owner, state(d)].filter(Boolean).join(" · "))),
      big(kw(d.power_kw == null || d.kind === "meter" ? d.power_kw : Math.abs(d.power_kw)), "kW")),
    d.soc != null && h("progress", { max: 1, value: d.soc, "aria-label": "State of charge" }),
    car && h("p.small", {}, "Leaves ", h("b", {}, when(car.leave, now.time)), ` with ${wish}`),
    d.learned && h("p.dim.small", {}, sentence(d.learned)),
    boost && h("p.small", {}, `Boosting until ${when(boost, now.time)} at the latest`),
    h(".row", {}, health ?? h("span.dim.small", {}, d.plugged === false ? (car ? `Due ${when(car.arrive, now.time)}` : "Not expected") : (LIMITS[d.limit] ?? sentence(d.limit ?? "answering"))),
      car?.one_off && button("unvisit", "Reset"),
      d.kind === "ev_charger" && button("visit", "Set departure"),
      d.kind === "water_heater" && (boost ? button("unboost", "Stop boost") : button("boost", "Boost"))));
}

function state(d) {
  if (d.power_kw == null) return KINDS[d.kind];
  if (d.summary) return sentence(d.summary);
  const way = (taking, giving, idle) => (d.power_kw > IDLE_KW ? taking : d.power_kw < -IDLE_KW ? giving : idle);
  const soc = d.soc == null ? "" : `${percent(d.soc)} %, `;
  if (d.kind === "battery") return soc + way("charging", "discharging", "resting");
  if (d.kind === "ev_charger") return d.plugged ? `${soc}${number(d.charged_kwh)} kWh in, ${way("charging", "giving", "plugged in")}` : "No car";
  if (d.temperature_c != null) return `${number(d.temperature_c)} °C, ${way(d.kind === "water_heater" ? "heating" : "running", "", "resting")}`;
  return d.kind === "pv" ? way("Resting", "Producing", "Resting") : way("Importing", "Exporting", "In balance");
}
