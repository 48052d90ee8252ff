// What an owner can change.
import { instant, local } from "./words.js";

const $ = (selector) => document.querySelector(selector);
const path = (id, what) => `devices/${encodeURIComponent(id)}/${what}`;
export const api = (name) => new URL(`api/${name}`, location.origin + location.pathname); // without a password that was typed into the address
let hiding;

function toast(text) {
  $("#toast").textContent = text;
  clearTimeout(hiding);
  hiding = setTimeout(() => ($("#toast").textContent = ""), 6000);
}

/** Returns the refusal in words, if there is one. */
async function send(method, name, body) {
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch(api(name), { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(10e3) });
    return response.ok ? null : (await response.json()).reason;
  } catch {
    return "Gridkeel did not answer, so this may not have been saved.";
  }
}

export function ownerActions(state, refresh) {
  const change = async (done, ...request) => { toast((await send(...request)) ?? done); refresh(); };
  function ask(id, done, request) {
    const dialog = $(id), refusal = dialog.querySelector(".refusal");
    refusal.textContent = "";
    dialog.querySelector("form").onsubmit = async (event) => {
      event.preventDefault();
      refusal.textContent = (await send("PUT", ...request(event.target.elements))) ?? "";
      if (!refusal.textContent) { dialog.close(); toast(done); refresh(); }
    };
    dialog.showModal();
  }
  return {
    close: () => $("dialog[open]").close(),
    boost: (id) => change("Heating for up to an hour.", "PUT", path(id, "boost"), {}),
    unboost: (id) => change("The boost has ended.", "DELETE", path(id, "boost")),
    unvisit: (id) => change("Back to the usual timetable.", "DELETE", path(id, "visit")),
    resume: () => change("Taking part again.", "DELETE", "pause"),
    pause: () => ask("#pause", "Reserves are paused.", ({ minutes }) => ["pause", { minutes: Number(minutes.value) }]),
    visit(id) {
      const { now, site } = state, car = now.cars[id], { leave, amount, unit } = $("#visit form").elements;
      const soonMs = Date.parse(now.time), isBySoc = car?.target_soc != null;
      $("#visit-title").textContent = `Departure of ${id}`;
      leave.min = local(soonMs).slice(0, 16);
      leave.value = local(Date.parse(car?.leave) > soonMs ? car.leave : soonMs + 8 * 3600e3).slice(0, 16);
      unit.options[1].disabled = site.devices[id].capacity_kwh == null;
      unit.value = isBySoc ? "target_soc" : "energy_kwh";
      (unit.onchange = () => (amount.max = unit.value === "target_soc" ? 100 : 2000))();
      const owedKwh = Math.max((car?.energy_kwh ?? 10) - (now.telemetry.devices[id].charged_kwh ?? 0), 0);
      amount.value = isBySoc ? Math.round(100 * car.target_soc) : Number(owedKwh.toFixed(1));
      ask("#visit", "The departure is saved.", () => [
        path(id, "visit"), { leave: instant(leave.value), [unit.value]: amount.value / (unit.value === "target_soc" ? 100 : 1) }]);
    },
  };
}
