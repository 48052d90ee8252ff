// The page "Community".
import { card, empty, field, figures, h, heading, list, note, pill, table } from "./dom.js";
import { local, money, number, percent } from "./words.js";

export const needs = (site, chosen) => ({ month: [chosen.month ? `community?month=${encodeURIComponent(chosen.month)}` : "community", 5] });

export function render({ now, chosen, documents: { month } }) {
  const picker = field("month", "Month", "month", chosen.month || local(now.time).slice(0, 7));
  if (!month?.members) return [heading("Community", "Members' statements", picker), empty(month?.unavailable ?? "Drawing up the statements…")];
  const { currency } = month, all = Object.entries(month.members), search = (chosen.who ?? "").toLowerCase();
  const found = all.filter(([id, bill]) => `${id} ${bill.name}`.toLowerCase().includes(search));
  const [shownId, shown] = found.find(([id]) => id === chosen.statement) ?? found[0] ?? [];
  return [
    heading("Community", month.words.period, month.settled && !month.is_provisional ? pill("good", "Settled") : pill("warn", "Provisional"), picker),
    !month.settled && note("calm", "This month is not settled yet", ["Reserve shares may change when it is."]),
    figures(["Members' bills", money(month.total.final_bill), currency], ["Reserve revenue", money(month.revenue), currency],
      ["Shared by neighbours", number(month.shared_kwh), "kWh"], ["Self-sufficiency", percent(month.self_sufficiency), "%"]),
    h(".split", { "data-key": "members" },
      card("Members", all.length > 8 && field("who", "Find a member", "search", chosen.who), found.length
        ? h(".roster", {}, table(["Member", "Energy|number", "Reserves|number", `To pay, ${currency}|number`], found.map(([id, bill]) => [
          h("button.link", { "data-pick": "statement", value: id, "aria-pressed": `${id === shownId}` }, bill.name),
          money(bill.energy_bill), money(-bill.reserve_share), h("b", {}, money(bill.final_bill))])))
        : empty("Nobody matches.")),
      shown && statement(shown, month)),
    h("details.card.small", {}, h("summary", {}, "How this is counted"), list(month.words.notes)),
  ];
}

function statement(bill, { words, currency }) {
  const lines = Object.entries(bill.lines).filter(([, line]) => line.kwh || line.amount);
  return card("Statement", h("b", {}, bill.name),
    table(["", "kWh|number", `${currency}|number`], [
      ...lines.map(([key, line]) => [words.lines[key], number(line.kwh), money(line.amount)]),
      ...(bill.common_bill ? [["Share of common use", "", money(bill.common_bill)]] : []),
      ["Share of reserve revenue", "", money(-bill.reserve_share)],
      [h("b", {}, bill.final_bill < 0 ? "To receive" : "To pay"), "", h("b", {}, money(Math.abs(bill.final_bill)))],
    ]),
    bill.missing.length > 0 && h("p.dim.small", {}, `Meter readings are missing: ${number(bill.estimated_hours, 2)} h are billed on an estimate of ${number(bill.estimated_kwh, 2)} kWh.`));
}
