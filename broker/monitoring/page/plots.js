// The last hour, as a bar for each minute.

import { REASONS } from "./decisions.js";
import { element, own, shape } from "./dom.js";
import { amount, money, sum, whole } from "./text.js";

const MINUTES = 60;
const MINUTE_MS = 60_000;
const HEIGHT = 100;

export function plots(region, now) {
  const hour = region.last_hour;
  const count = (outcome) => (minute) => minute.decisions[outcome] ?? 0;
  const total = (of) => sum(hour.map(of));
  const reasons = [...Object.keys(REASONS), "overloaded"].filter((reason) => total(count(reason)));
  const declines = reasons.map((reason) => ({ name: reason, of: count(reason) }));
  const currencies = new Set([region.currency ?? "", ...hour.flatMap((minute) => Object.keys(minute.revenue))]);
  const plot = (title, summary, series, options) => figure(title, summary, series, { hour, now, ...options });
  const leased = (minute) => minute.vmis_leased;
  return [
    plot("Grants", whole(total(count("granted"))), [{ name: "granted", of: count("granted") }]),
    plot("Declines", whole(sum(declines.map(({ of }) => total(of)))), declines, { legend: true }),
    plot("VMIs leased", `${amount(Math.round((10 * total(leased)) / (hour.length || 1)) / 10)} on average`,
      [{ name: "leased", of: leased }], { behind: (minute) => minute.vmis_in_service }),
    [...currencies].map((currency) => {
      const of = (minute) => own(minute.revenue, currency) ?? 0;
      return plot("Revenue", money(total(of), currency), [{ name: "revenue", of }]);
    }),
  ];
}

function figure(title, summary, series, { hour, now, legend, behind }) {
  const stacked = (minute) => sum(series.map(({ of }) => of(minute)));
  const top = Math.max(0, ...hour.map(stacked), ...(behind ? hour.map(behind) : []));
  const firstMs = (Math.floor(Date.parse(now) / MINUTE_MS) - MINUTES + 1) * MINUTE_MS;
  const bars = hour.map((minute) => {
    const x = (Date.parse(minute.start) - firstMs) / MINUTE_MS;
    const bar = (name, from, value) => value > 0 && shape("rect",
      { class: `series ${name}`, x: x + 0.1, width: 0.8, y: HEIGHT * (1 - (from + value) / top), height: (HEIGHT * value) / top },
      shape("title", "", `${minute.start.slice(11, 16)} UTC, ${name.replace("in-", "in ")}: ${amount(value)}`));
    let below = 0;
    return [
      behind && bar("in-service", 0, behind(minute)),
      series.map(({ name, of }) => bar(name, (below += of(minute)) - of(minute), of(minute))),
    ];
  });
  const clock = (ms) => new Date(ms).toISOString().slice(11, 16);
  const key = (name, text) => element("li", "", element("i", `series ${name}`), text);
  return element("figure", "plot",
    element("figcaption", "", title, " ", element("b", "", summary)),
    element("p", "axis", top ? `up to ${amount(top)}${behind ? "" : " a minute"}` : "none"),
    shape("svg", { viewBox: `0 0 ${MINUTES} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title} in the last hour: ${summary}` }, bars),
    element("p", "axis", element("span", "", clock(firstMs)), element("span", "", `${clock(Date.parse(now))} UTC`)),
    element("ul", "legend",
      legend && series.map(({ name, of }) => key(name, `${whole(sum(hour.map(of)))} ${name}`)),
      behind && [key("leased", "leased"), key("in-service", "in service")]));
}
