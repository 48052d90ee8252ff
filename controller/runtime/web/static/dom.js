// Builds and updates the page. Strings only ever become text nodes or attribute values, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(9).filter((child) => child != null && child !== false && child !== ""));
  return node;
}

export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  return fill(document.createElement(tag || "div"), { class: classes.join(" ") || null, ...attributes }, children);
}

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Changes only what differs, so that focus, selection and animations outlast an update. */
export function patch(parent, ...children) {
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const fresh = [...h("", {}, children).childNodes];
  const wanted = new Set(fresh.map(keyOf));
  for (const old of [...parent.childNodes]) if (!wanted.has(keyOf(old))) old.remove();
  fresh.forEach((node, index) => {
    const old = [...parent.childNodes].slice(index).find((other) => keyOf(other) === keyOf(node));
    if (!old) return void parent.insertBefore(node, parent.childNodes[index] ?? null);
    if (old !== parent.childNodes[index]) parent.insertBefore(old, parent.childNodes[index]);
    if (old.isEqualNode(node) || old.dataset?.chart || old.nodeName === "INPUT") return;
    if (old.nodeType === Node.TEXT_NODE) return void (old.data = node.data);
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    patch(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

const ICONS = {
  grid: "M12 2 7 22M12 2l5 20M5 8h14M4 13h16M9.3 13l6.7 6M14.7 13 8 19",
  meter: "M4 18a9 9 0 1 1 16 0zM12 14l4-5",
  pv: "M12 8a4 4 0 1 0 0 8 4 4 0 0 0 0-8M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.4 1.4M17.6 17.6 19 19M5 19l1.4-1.4M17.6 6.4 19 5",
  battery: "M4 7h13a2 2 0 0 1 2 2v6a2 2 0 0 1-2 2H4a2 2 0 0 1-2-2V9a2 2 0 0 1 2-2M22 11v2M6 10.5v3M10 10.5v3",
  ev_charger: "M3 17v-5l2.5-6h13l2.5 6v5zM3 12h18M6 17v2.5M18 17v2.5M7 14.5h.5M16.5 14.5h.5",
  water_heater: "M12 3c3 4 6.5 7.5 6.5 11.5a6.5 6.5 0 0 1-13 0C5.5 10.5 9 7 12 3M9 15a3 3 0 0 0 3 3",
  air_conditioner: "M3 9h11a3 3 0 1 0-3-3M3 13h16a2.5 2.5 0 1 0-1-4.8M3 17h10a2.3 2.3 0 1 1-2 3.5",
  plug: "M9 2v5M15 2v5M6 7h12v4a6 6 0 0 1-12 0zM12 17v5",
  load: "M3 11l9-8 9 8M5.5 9.5V21h13V9.5M10 21v-6h4v6",
  now: "M13 2 5 14h6l-1 8 9-13h-6z",
  plan: "M4 5h16v16H4zM4 10h16M8 3v4M16 3v4",
  reserves: "M2 12h4l3-7 6 14 3-7h4",
  community: "M9 4a3.5 3.5 0 1 0 0 7 3.5 3.5 0 0 0 0-7M2 20c0-8 14-8 14 0M16 4.5a3.3 3.3 0 0 1 0 6.3M18.5 14.5c2.2.8 3.5 2.7 3.5 5.5",
};
export const icon = (name, place) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true", ...place }, svg("path", { d: ICONS[name] ?? ICONS.plug }));

export const pill = (tone, text) => h(`span.pill.${tone}`, {}, text);
export const big = (value, unit) => h("span.big", {}, value, unit && h("small", {}, unit));
export const empty = (text) => h("p.empty", { "data-key": "empty" }, text);
export const list = (lines) => h("ul", {}, lines.map((line) => h("li", {}, line)));
export const note = (tone, title, lines) =>
  lines?.length > 0 && h(`.note.${tone}`, { "data-key": title }, h("b", {}, title), list(lines));
export const card = (title, aside, ...content) =>
  h("section.card", { "data-key": title, "aria-label": title }, h(".row", {}, h("h2", {}, title), aside), content);
export const heading = (title, lead, ...controls) =>
  h(".row", { "data-key": "heading" }, h("", {}, h("h1", {}, title), h("p.dim", {}, lead)), controls);

/** Each is [label, value, unit, remark, tone]. */
export const figures = (...all) =>
  h("dl.figures", {}, all.map(([label, value, unit, remark, tone]) =>
    h("", { class: tone }, h("dt", {}, label), h("dd", {}, big(value, unit)), remark && h("dd.dim.small", {}, remark))));

/** A head is a label, followed by the classes of its column: "kWh|number roomy". */
export function table(heads, rows) {
  const columns = heads.map((head) => head.split("|"));
  return h(".scroll", {}, h("table", {},
    h("thead", {}, h("tr", {}, columns.map(([label, kind]) => h("th", { class: kind, scope: "col" }, label)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell, i) => h("td", { class: columns[i][1] }, cell)))))));
}

export const choice = (name, label, options, chosen) =>
  h("select", { "data-choose": name, "data-key": `${name} ${options[0]?.[0]}`, "aria-label": label },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
export const field = (name, label, type, value) =>
  h("input", { type, value, "data-choose": name, "data-key": name, "aria-label": label, placeholder: label });
