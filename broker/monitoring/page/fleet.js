// A region's nodes with their VMIs, and its zones and services.

import { badge, draw, element, own, table } from "./dom.js";
import { age, amount, counted, duration, range, whole } from "./text.js";

// A browser stays quick with so many nodes, and the troubled ones come first.
const FIRST_NODES = 24;
const MORE_NODES = 96;
// Up to so many VMIs fit on a screen. Past that, only troubled nodes start unfolded.
const VMIS_UNFOLDED = 40;
const TROUBLED_UNFOLDED = 6;
const MOST_TILES = 200;
const MOST_ROWS = 500;

const byName = new Intl.Collator("en", { numeric: true }).compare;

export class FleetView {
  #part;
  #most = FIRST_NODES;
  #unfolded = new Map();
  #latest = null;

  /** `part` finds an element of the region's section by its class. */
  constructor(part) {
    this.#part = part;
    const again = () => this.#latest && this.show(...this.#latest);
    part("find-node").addEventListener("input", () => {
      this.#most = FIRST_NODES;
      again();
    });
    part("more-nodes").addEventListener("click", () => {
      this.#most += MORE_NODES;
      again();
    });
    part("nodes").addEventListener("click", ({ target }) => {
      const button = target.closest("button");
      if (!button) return;
      this.#unfolded.set(button.value, button.getAttribute("aria-expanded") !== "true");
      again();
    });
  }

  show(region, now) {
    this.#latest = [region, now];
    const words = this.#part("find-node").value.trim().toLowerCase();
    const found = region.nodes
      .filter((node) => !words || textsOf(node).some((text) => text?.toLowerCase().includes(words)))
      .map((node) => [trouble(node), node])
      .sort(([a, first], [b, second]) => b - a || byName(first.name, second.name))
      .map(([, node]) => node);
    const shown = found.slice(0, this.#most);
    const small = found.reduce((count, node) => count + node.free + node.leased + node.offline, 0) <= VMIS_UNFOLDED;
    const unfolded = (node, index) =>
      this.#unfolded.get(node.name) ?? (small || (index < TROUBLED_UNFOLDED && trouble(node) > 1));
    draw(this.#part("nodes"), shown.map((node, index) => nodeCard(node, unfolded(node, index), now)));
    draw(this.#part("nodes-shown"), howMany(shown, found, words));
    this.#part("more-nodes").hidden = shown.length === found.length;
    draw(this.#part("zones"), zoneGrid(region.zones, shown));
    draw(this.#part("services"), serviceTable(region));
  }
}

function howMany(shown, found, words) {
  if (!found.length) return words ? "No node matches." : "No node has announced itself.";
  return shown.length < found.length && `${whole(shown.length)} of ${counted(found.length, "node")}, the troubled ones first.`;
}

function textsOf(node) {
  return [
    node.name,
    node.state === "up" ? null : node.state,
    node.cordoned ? "cordoned" : null,
    ...Object.values(node.holders).map((holder) => holder.gateway),
    ...Object.values(node.faults).flatMap((fault) => ["fault", fault.detail]),
    ...Object.values(node.processing_ms).flatMap((delays) => Object.keys(delays)),
  ];
}

function trouble(node) {
  if (node.state === "down" || Object.keys(node.faults).length) return 3;
  if (node.twins.length || Object.values(node.holders).some((holder) => holder.degraded)) return 2;
  return node.state !== "up" || node.cordoned ? 1 : 0;
}

function nodeCard(node, unfolded, now) {
  const vmis = Object.keys(node.vmis).sort(byName);
  const faults = Object.keys(node.faults).length;
  const delays = Object.values(node.measured_ms);
  const oneDelayEach = [node.rtt_ms, ...Object.values(node.processing_ms)].every((ms) => typeof ms === "number");
  const facts = [
    oneDelayEach && delays.length && range(delays, "ms"),
    `${whole(node.leased)} of ${whole(vmis.length)} leased`,
  ];
  const tone = ["", "", "warning", "fault"][trouble(node)];
  return element("article", `node ${tone}`,
    element("button", { type: "button", value: node.name, "aria-expanded": String(unfolded) },
      element("span", "name", node.name,
        node.state !== "up" && badge(node.state, node.state === "down" ? "fault" : "warning"),
        node.cordoned && badge("cordoned", "warning"),
        faults && badge(counted(faults, "fault"), "fault"),
        node.twins.length && badge(counted(node.twins.length + 1, "agent"), "warning")),
      element("span", "quiet", facts.filter(Boolean).join(" · "))),
    unfolded
      ? element("ul", "", vmis.slice(0, MOST_ROWS).map((name) => vmiRow(node, name, now)))
      : element("p", "tiles", vmis.slice(0, MOST_TILES).map((name) => tile(node, name))),
    unfolded && vmis.length > MOST_ROWS && element("p", "quiet", `${whole(vmis.length - MOST_ROWS)} more are in /status.`));
}

function tile(node, name) {
  const state = own(node.faults, name) ? "faulty" : node.vmis[name];
  const holder = own(node.holders, name);
  return element("i", { class: `tile ${state}`, title: `${name}: ${state}${holder ? `, held by ${holder.gateway}` : ""}` });
}

function vmiRow(node, name, now) {
  const [holder, fault, reserved] = [node.holders, node.faults, node.reserved_for].map((all) => own(all, name));
  return element("li", "vmi",
    tile(node, name),
    element("span", "name", name),
    element("span", "holder", holder ? holderText(holder, now) : element("span", "quiet", fault ? "faulty" : node.vmis[name])),
    element("span", "runs quiet", runs(node, name), reserved && ` · reserved for ${reserved.join(", ")}`),
    fault && element("span", "fault", `${fault.detail} (for ${age(fault.since, now)})`));
}

function holderText({ gateway, service, zone, since, starting, at_risk: risk, degraded }, now) {
  return [
    element("b", "", gateway),
    service && ` · ${service}`,
    element("span", "quiet", zone && ` · ${zone}`, ` · ${age(since, now)}`),
    starting && badge("starting", "notice"),
    risk && badge(`at risk: ${risk}`, "warning"),
    degraded && !risk && badge("too slow", "warning"),
  ];
}

function runs(node, name) {
  const delays = own(node.processing_ms, name);
  if (delays === undefined) return "";
  if (typeof delays === "number") return `${amount(delays)} ms`;
  return Object.entries(delays).map(([service, ms]) => `${service} ${amount(ms)} ms`).join(", ");
}

function zoneGrid(zones, nodes) {
  const names = Object.keys(zones).sort(byName);
  if (!names.length) return [];
  const tripMs = (node, zone) => (typeof node.rtt_ms === "number" ? node.rtt_ms : own(node.rtt_ms, zone));
  const slowest = Math.max(...nodes.map((node) => Math.max(...names.map((zone) => tripMs(node, zone) ?? 0))));
  const cell = (ms) => (ms === undefined
    ? element("td", { class: "number quiet", title: "out of reach" }, "–")
    : element("td", `number heat-${Math.ceil((4 * ms) / slowest) || 1}`, amount(ms)));
  const row = (heading, cells, className) =>
    element("tr", className, element("th", { scope: "row" }, heading), cells);
  const totals = (heading, key) =>
    row(heading, names.map((zone) => element("td", "number", whole(zones[zone][key]))), "total");
  return [
    element("h3", "", "Round trips by zone, in ms"),
    element("div", { class: "scrolls", tabindex: 0 }, table(["Node", ...names.map((zone) => `#${zone}`)], [
      nodes.map((node) => row(node.name, names.map((zone) => cell(tripMs(node, zone))), node.state === "down" ? "stale" : "")),
      totals("Free VMIs in reach", "free"),
    ])),
  ];
}

function serviceTable({ services, demand }) {
  const counts = ["free", "leased", "offline", "granted", "declined"];
  const rows = Object.entries(services).map(([name, service]) => {
    const hold = own(demand.services, name)?.mean_hold_s;
    return element("tr", "",
      element("th", { scope: "row" }, name),
      counts.map((count) => element("td", "number", whole(service[count]))),
      element("td", "number", hold ? duration(hold) : "–"));
  });
  const headings = ["Service", "#Free", "#Leased", "#Offline", "#Granted", "#Declined", "#Mean hold"];
  return rows.length && [element("h3", "", "VMIs and decisions by service"), element("div", { class: "scrolls", tabindex: 0 }, table(headings, rows))];
}
