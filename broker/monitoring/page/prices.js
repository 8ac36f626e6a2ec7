// A region's posted prices, and the demand that they are for.

import { element, table } from "./dom.js";
import { amount, duration, moment, money, range, rate, whole } from "./text.js";

export function prices(region, now) {
  const byService = region.prices.some((row) => row.service !== null);
  const byDeadline = !byService && !Object.keys(region.zones).length;
  const rows = region.prices.map((row) => element("tr", "",
    element("td", "", `${row.node}/${row.vmi}`),
    byService ? element("td", "", row.service ?? "default") : element("td", "number", `${amount(row.delay_ms)} ms`),
    byDeadline && element("td", "number", row.max_deadline_ms === null ? "any" : `${amount(row.max_deadline_ms)} ms`),
    element("td", "number", money(row.price, region.price_unit))));
  const headings = ["Free VMI", byService ? "Service" : "#Delay", ...(byDeadline ? ["#For deadlines up to"] : []), "#Price"];
  return [
    element("div", "heading", element("h3", "", "Prices now")),
    element("div", { class: "scrolls", tabindex: 0 }, rows.length ? table(headings, rows) : element("p", "quiet", "No VMI is on offer.")),
    element("p", "demand quiet", demandText(region.demand), ` The plan last changed at ${moment(region.plan.changed_at, now)} UTC.`),
  ];
}

function demandText({ learning, requests, rate_per_s: perSecond, mean_hold_s: hold, deadlines_ms: deadlines }) {
  if (!learning) return "The demand is as configured.";
  const facts = [
    perSecond && `come at ${rate(perSecond)}`,
    hold && `hold a VMI for ${duration(hold)} on average`,
    deadlines.length && `have deadlines of ${range(deadlines, "ms")}`,
  ].filter(Boolean);
  const learnt = `The demand is learnt from ${whole(requests)} requests.`;
  return facts.length ? `${learnt} They ${new Intl.ListFormat("en").format(facts)}.` : learnt;
}
