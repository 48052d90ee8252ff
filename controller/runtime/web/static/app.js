// Chooses the page, keeps its documents fresh, and says when the daemon is lost.
import { drawCharts } from "./charts.js";
import * as community from "./community.js";
import { h, icon, patch, pill } from "./dom.js";
import * as now from "./now.js";
import { api, ownerActions } from "./owner.js";
import * as plan from "./plan.js";
import * as reserves from "./reserves.js";
import { dayClock, sentence, useKinds, useZone } from "./words.js";

const PAGES = { now, plan, reserves, community };
const STATES = { ready: ["good", "Ready"], degraded: ["warn", "Needs a look"], starting: ["calm", "Starting"], offline: ["bad", "Stopping"] };
const $ = (selector) => document.querySelector(selector);
const state = { site: null, now: null, chosen: {}, documents: {} };
const fetched = new Map(); // by name: its path, when it was asked for, and whether that is under way
let isLost = false, isPolling = false;

const names = () => Object.keys(PAGES).filter((name) => name !== "community" || Object.keys(state.site.members).length);
const pageName = () => names().find((name) => `#${name}` === location.hash) ?? "now";

/** An unchanged document is not parsed again. */
async function get(path, known, patienceS) {
  const response = await fetch(api(path), { signal: AbortSignal.timeout(1000 * patienceS) });
  const tag = response.headers.get("ETag");
  if (tag && tag === known?.tag) return known;
  const document = await response.json();
  return response.ok ? Object.assign(document, { tag }) : { unavailable: document.reason };
}

async function poll() {
  if (isPolling || document.hidden) return;
  isPolling = true;
  try {
    const [site, fresh] = await Promise.all([isLost || !state.site ? get("site", null, 8) : state.site, get("now", state.now, 8)]);
    if (site.unavailable || fresh.unavailable) throw new Error();
    if (state.site && site.tag !== state.site.tag) return location.reload(); // it came back with another site file
    if (!state.site) useZone(site.timezone);
    useKinds(site.devices);
    Object.assign(state, { site, now: fresh });
    isLost = false;
  } catch {
    isLost = true;
  } finally {
    isPolling = false;
  }
  update();
}

function fetchNeeds() {
  for (const [name, [path, everyS]] of Object.entries(PAGES[pageName()].needs(state.site, state.chosen))) {
    const last = fetched.get(name), mine = { path, at: performance.now(), isBusy: true };
    if (last?.path !== path) delete state.documents[name];
    else if (last.isBusy || mine.at - last.at < 1000 * everyS - 200) continue;
    fetched.set(name, mine);
    get(path, state.documents[name], 300).then((document) => {
      if (fetched.get(name) !== mine || document === state.documents[name]) return;
      state.documents[name] = document;
      render();
    }, () => {}).finally(() => (mine.isBusy = false)); // `poll` tells of a lost daemon
  }
}

function update() {
  if (state.now && !isLost) fetchNeeds();
  render();
}

function render() {
  document.body.classList.toggle("is-lost", isLost);
  $("#lost").hidden = !isLost;
  patch($("#lost"), isLost && `No contact with Gridkeel. ${state.now ? `These figures are from ${dayClock(state.now.time)}. ` : ""}Trying again…`);
  if (!state.now) return;
  const { site, now: { status, time, broker_connected: isConnected } } = state, shown = pageName();
  document.title = `${sentence(shown)} · ${site.id} · Gridkeel`;
  patch($("#site"), site.id);
  patch($("nav"), names().map((name) => h("a", { href: `#${name}`, "aria-current": name === shown && "page" }, icon(name), sentence(name))));
  patch($("#state"), h("span.dim.roomy", {}, dayClock(time)), status.simulated && pill("calm", "Simulated"),
    isLost ? pill("bad", "No contact") : pill(...STATES[status.state === "ready" && !isConnected ? "degraded" : status.state]));
  patch($("main"), PAGES[shown].render(state));
  drawCharts();
}

const actions = ownerActions(state, poll);
document.addEventListener("click", ({ target }) => {
  const button = target.closest("[data-do], [data-pick]");
  if (button?.dataset.do) actions[button.dataset.do](button.value);
  if (button?.dataset.pick) { state.chosen[button.dataset.pick] = button.value; update(); }
});
document.addEventListener("input", ({ target }) => {
  if (target.dataset.choose) { state.chosen[target.dataset.choose] = target.value; update(); }
});
addEventListener("hashchange", () => { $("main").replaceChildren(); update(); $("main").focus(); scrollTo(0, 0); });
addEventListener("resize", drawCharts);
document.addEventListener("visibilitychange", poll);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", render);
setInterval(poll, 1000);
poll();
