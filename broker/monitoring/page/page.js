// Polls /status, and hands each part of the answer to the module that draws it.

import { DecisionsView } from "./decisions.js";
import { draw, element } from "./dom.js";
import { FleetView } from "./fleet.js";
import { plots } from "./plots.js";
import { prices } from "./prices.js";
import { problemList, problemsOf, verdict } from "./problems.js";
import { counted, duration, money, percent, sum, whole } from "./text.js";

// A larger fleet's status costs the service more, so it is read less often.
const [POLL_MS, POLL_MS_A_NODE, SLOWEST_POLL_MS] = [1000, 5, 10_000];
// A large status may first wait its turn.
const [TIMEOUT_MS, POLLS_A_TIMEOUT] = [5000, 3];
// Further regions start folded. Their problems are at the top all the same.
const REGIONS_UNFOLDED = 3;

const views = new Map();
let latest = null;

class RegionView {
  #part;
  #fleet;
  #decisions;

  constructor(name) {
    this.section = document.querySelector("#region").content.firstElementChild.cloneNode(true);
    this.section.open = views.size < REGIONS_UNFOLDED;
    this.section.addEventListener("toggle", () => Object.hasOwn(latest.regions, name) && this.show(latest.regions[name], latest.at));
    draw(this.section.querySelector("h2"), name);
    const parts = new Map([...this.section.querySelectorAll("[class]")].map((each) => [each.classList[0], each]));
    this.#part = (className) => parts.get(className);
    this.#fleet = new FleetView(this.#part);
    this.#decisions = new DecisionsView(name, this.#part);
  }

  show(region, now) {
    draw(this.#part("about"), about(region));
    if (!this.section.open) return;
    this.section.classList.toggle("elsewhere", !region.owned);
    this.#decisions.refresh(now);
    if (!region.owned) return;
    draw(this.#part("figures"), figures(region));
    this.#fleet.show(region, now);
    draw(this.#part("plots"), plots(region, now));
    draw(this.#part("prices"), prices(region, now));
  }
}

function about(region) {
  const { window } = region;
  return [
    `${region.policy} policy`,
    `${region.deadlines} deadlines`,
    `for the most ${region.objective === "qoe" ? "QoE" : "revenue"}`,
    window && `${duration(window.elapsed_s)} into a window of ${duration(window.length_s)}`,
    !region.owned && "standing by",
  ].filter(Boolean).join(" · ");
}

function figures(region) {
  const figure = (name, value, ...notes) =>
    element("div", "", element("dt", "", name), element("dd", "value", value), element("dd", "quiet", notes.filter(Boolean).join(", ")));
  const { nodes, revenue, expected_revenue: expected } = region;
  const up = nodes.filter((node) => node.state !== "down").length;
  const vmis = sum(nodes.map((node) => node.free + node.leased + node.offline));
  const { granted = 0 } = region.decisions;
  const asked = sum(Object.values(region.decisions));
  const leases = Object.entries(region.lease_states).filter(([, count]) => count);
  const others = Object.entries(region.revenue_in_other_currencies);
  return [
    figure("Nodes up", `${whole(up)} of ${whole(nodes.length)}`, `${whole(region.vmis_in_service)} of ${counted(vmis, "VMI")} in service`),
    figure("Leases", whole(region.leases), ...leases.map(([state, count]) => `${whole(count)} ${state.replace("_", " ")}`)),
    figure("Granted by this process", `${whole(granted)} of ${whole(asked)}`, asked && percent(granted / asked),
      region.deadline_misses && `${whole(region.deadline_misses)} past their deadline`),
    figure("Earned by this process", money(revenue, region.currency), `${money(expected, region.currency)} expected`,
      ...others.map(([currency, earned]) => `${money(earned, currency)} under earlier billing`)),
  ];
}

function showProblems(problems, now, { words, tone } = verdict(problems)) {
  const health = document.querySelector("#health");
  health.className = `badge ${tone}`;
  draw(health, words);
  document.title = tone === "good" ? "fogbroker" : `${words} · fogbroker`;
  const standby = latest && Object.values(latest.regions).some((region) => !region.owned);
  const allWell = standby ? "Nothing is wrong on this replica. It does not own every region." : "Nothing is wrong.";
  draw(document.querySelector("#problems"), problemList(problems, now, allWell));
}

function show(status) {
  showProblems(problemsOf(status), status.at);
  const facts = [status.version, ...Object.values(status.servers), `${status.journal.kind} journal`];
  draw(document.querySelector("#about"), facts.join(" · "));
  for (const [name, view] of views) {
    if (!Object.hasOwn(status.regions, name)) {
      view.section.remove();
      views.delete(name);
    }
  }
  for (const [name, region] of Object.entries(status.regions)) {
    if (!views.has(name)) {
      views.set(name, new RegionView(name));
      document.querySelector("#regions").append(views.get(name).section);
    }
    views.get(name).show(region, status.at);
  }
}

function showUnreachable() {
  const detail = latest && `The figures below are from ${latest.at.slice(11, 19)} UTC.`;
  const problem = { severity: "fault", text: "The service does not answer", advice: detail };
  showProblems([problem], null, { words: "unreachable", tone: "fault" });
}

function pollMs() {
  const nodes = sum(Object.values(latest?.regions ?? {}).map((region) => region.nodes?.length ?? 0));
  return Math.min(Math.max(POLL_MS, POLL_MS_A_NODE * nodes), SLOWEST_POLL_MS);
}

async function fetchStatus() {
  try {
    const timeoutMs = Math.max(TIMEOUT_MS, POLLS_A_TIMEOUT * (latest ? pollMs() : SLOWEST_POLL_MS));
    const response = await fetch("status", { signal: AbortSignal.timeout(timeoutMs) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  try {
    if (document.hidden && latest) return;
    const status = await fetchStatus();
    document.querySelector("#regions").classList.toggle("stale", !status);
    if (status) show((latest = status));
    else showUnreachable();
  } finally {
    setTimeout(poll, pollMs());
  }
}

poll();
