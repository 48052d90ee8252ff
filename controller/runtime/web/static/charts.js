// Charts over time. plotly is fetched when the first one is shown, and drawn again only for new data.
import { h, svg } from "./dom.js";
import { clock, local, offsetMs } from "./words.js";

const wanted = new Map();
let plotly;

const variable = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
export const colour = (name) => (variable(name) || variable("other")).replace(/^#(.)(.)(.)$/, "#$1$1$2$2$3$3");

/** A series is { name, tint, y, as: "line" | "dash" | "step" | "area" | "bar" | "band", low }. `times` are ms. */
export function chart(id, version, unit, times, series, { tall = false, range } = {}) {
  wanted.set(id, { version: `${version} ${colour("ink")}`, unit, times, series, range });
  const swatch = ({ tint, as }) => svg("svg", { width: 16, height: 10, "aria-hidden": "true" }, svg("path", {
    d: "M0 5h16", stroke: colour(tint), "stroke-width": ["bar", "area", "band"].includes(as) ? 10 : 2.5,
    "stroke-dasharray": as === "dash" && "3 2", opacity: as === "band" && 0.3,
  }));
  const label = `Chart of ${series.map((s) => s.name).join(", ")}, in ${unit}`;
  return [
    h(tall ? ".chart.tall" : ".chart", { "data-chart": id, "data-key": id, role: "img", "aria-label": label }),
    h(".legend", { "data-key": "legend" }, series.map((s) => h("span", {}, swatch(s), s.name))),
  ];
}

export function load() {
  return (plotly ??= new Promise((resolve, reject) => {
    const script = h("script", { src: "static/plotly.min.js" });
    script.onload = resolve;
    script.onerror = () => reject((plotly = undefined));
    document.head.append(script);
  }));
}

export async function drawCharts() {
  if (!document.querySelector("[data-chart]") && !drawn.size) return;
  try { await load(); } catch { return; } // the next update tries again
  for (const node of drawn.keys()) if (!node.isConnected) { Plotly.purge(node); drawn.delete(node); }
  for (const node of document.querySelectorAll("[data-chart]")) {
    const spec = wanted.get(node.dataset.chart), version = `${spec.version} ${node.clientWidth}`;
    if (drawn.get(node) === version) continue;
    drawn.set(node, version);
    Plotly.react(node, traces(spec), layout(spec, node), { displayModeBar: false });
  }
}
const drawn = new Map();

function traces({ times, series, unit }) {
  // The axis counts real time, and only its labels are local, so a change of the clocks folds nothing over.
  const isFine = times[1] - times[0] < 60e3, customdata = times.map((ms) => local(ms).slice(11, isFine ? 19 : 16));
  const anchor = series.at(-1).y.map((value) => value ?? series[0].y.find(Number.isFinite));
  const stamp = { name: "", x: times, y: anchor, customdata, mode: "lines", line: { width: 0 }, hovertemplate: "%{customdata}" };
  return [stamp].concat(series.flatMap(({ name, tint, y, as, low }) => {
    const color = colour(tint), base = { name, x: times, y, hovertemplate: `%{y:.2f} ${unit}` };
    if (as === "bar") return { ...base, type: "bar", marker: { color, line: { width: 0 } }, offset: 0, opacity: 0.85 };
    if (as === "band") {
      const edge = { ...base, mode: "lines", line: { width: 0 }, hoverinfo: "skip", hovertemplate: null };
      return [{ ...edge, y: low }, { ...edge, fill: "tonexty", fillcolor: `${color}38` }];
    }
    const line = { color, width: as === "line" ? 2.2 : 1.6, dash: as === "dash" ? "dot" : "solid" };
    if (as !== "line") line.shape = "hv";
    return { ...base, mode: "lines", line, ...(as === "area" && { fill: "tozeroy", fillcolor: `${color}38` }) };
  }));
}

function layout({ times, unit, range }, node) {
  const first = times[0], last = times.at(-1), most = Math.max(node.clientWidth / 70, 3), tickvals = [];
  const step = 1e3 * ([5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600].find((s) => (last - first) / s / 1e3 <= most) ?? 43200);
  const grain = Math.min(step, 900e3);
  for (let ms = Math.ceil(first / grain) * grain; ms <= last; ms += grain) if ((ms + offsetMs(ms)) % step === 0) tickvals.push(ms);
  const axis = { fixedrange: true, gridcolor: colour("well"), zerolinecolor: colour("line"), automargin: true };
  return {
    width: node.clientWidth, height: node.clientHeight, margin: { l: 44, r: 14, t: 22, b: 24 }, showlegend: false,
    paper_bgcolor: "transparent", plot_bgcolor: "transparent", barmode: "relative", bargap: 0.12, dragmode: false,
    font: { family: "system-ui, sans-serif", size: 12, color: colour("dim") },
    hovermode: "x unified", hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") } },
    annotations: [{ text: unit, xref: "paper", yref: "paper", x: 0, y: 1, xanchor: "left", yanchor: "bottom", xshift: -34, yshift: 5, showarrow: false }],
    xaxis: {
      ...axis, type: "linear", range: [first, last], showgrid: false, tickvals, spikethickness: -2, spikecolor: colour("dim"),
      ticktext: tickvals.map((ms) => (step < 60e3 ? local(ms).slice(11) : clock(ms))), unifiedhovertitle: { text: " " },
    },
    yaxis: { ...axis, nticks: 6, ticklabelstandoff: 6, ...(range && { range }) },
  };
}
