// A region's decisions, newest first. They come from the journal, so a restart keeps them.

import { draw, element, own, table } from "./dom.js";
import { amount, moment, money } from "./text.js";

export const REASONS = {
  below_threshold: "each free VMI cost more than its deadline was worth",
  no_capacity: "no VMI that fits was free",
  deadline_infeasible: "no VMI in service was fast enough",
  no_match: "no VMI runs that service for it from that zone",
  over_max_price: "the price was over its max_price",
  over_quota: "the gateway had all the leases that it may",
  stale: "it came after its valid_until",
};

const EVERY_MS = 2000;
// A filter can make the service read far back.
const FILTERED_EVERY_MS = 10_000;
const TYPING_MS = 250;
const TIMEOUT_MS = 20_000;

export class DecisionsView {
  #region;
  #part;
  #now;
  #before = null;
  #older = null;
  #dueAt = 0;
  #asking = null;

  constructor(region, part) {
    this.#region = region;
    this.#part = part;
    part("find-outcome").append(...Object.keys(REASONS).map((reason) => new Option(reason)));
    const turnTo = (before) => {
      this.#before = before;
      this.#ask();
    };
    let typing;
    part("find-gateway").addEventListener("input", () => {
      clearTimeout(typing);
      typing = setTimeout(turnTo, TYPING_MS, null);
    });
    part("find-outcome").addEventListener("change", () => turnTo(null));
    part("latest").addEventListener("click", () => turnTo(null));
    part("older").addEventListener("click", () => turnTo(this.#older));
  }

  /** A page of older ones stays as it is. */
  refresh(now) {
    this.#now = now;
    if (this.#before === null && performance.now() >= this.#dueAt) this.#ask();
  }

  async #ask() {
    const [gateway, outcome] = ["find-gateway", "find-outcome"].map((name) => this.#part(name).value.trim());
    const query = new URLSearchParams({ region: this.#region, gateway, outcome });
    if (this.#before !== null) query.set("before", this.#before);
    this.#dueAt = Infinity;
    this.#asking = query;
    const found = await search(query);
    if (this.#asking !== query) return;
    this.#dueAt = performance.now() + (gateway || outcome ? FILTERED_EVERY_MS : EVERY_MS);
    this.#older = found.before;
    this.#part("older").hidden = found.before === null;
    this.#part("latest").hidden = this.#before === null;
    const none = found.error ?? (found.before === null ? "None." : "None this recent. There may be older ones.");
    const rows = found.decisions.map((decision) => decisionRow(decision, this.#now));
    draw(this.#part("decisions"), rows.length ? table(["UTC", "Gateway", "Asked for", "Outcome"], rows) : element("p", "quiet", none));
  }
}

async function search(query) {
  const failed = (error) => ({ decisions: [], before: null, error });
  try {
    const response = await fetch(`decisions?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : failed((await response.text()).trim());
  } catch {
    return failed("The service does not answer.");
  }
}

function decisionRow(decision, now) {
  const { service, zone } = decision;
  return element("tr", "",
    element("td", "time quiet", moment(decision.at, now)),
    element("td", "gateway", element("bdi", "", decision.gateway)),
    element("td", "asked", service && `${service} in `, `${amount(decision.deadline_ms)} ms`, zone && ` from ${zone}`,
      element("bdi", { class: "request quiet", title: decision.request_id }, decision.request_id)),
    element("td", "outcome", decision.outcome === "granted" ? grant(decision) : decline(decision)));
}

function grant({ node, vmi, delay_ms: delay, price, price_unit: unit, end }) {
  const ending = end && [end.cause ?? end.reason, end.detail].filter(Boolean).join(": ");
  return [
    element("span", "good", "granted"),
    ` ${node}/${vmi} · ${amount(delay)} ms`,
    element("small", end?.cause === "failed" ? "fault" : "quiet", `${money(price, unit)} · ${ending ?? "held"}`),
  ];
}

function decline({ outcome }) {
  return [element("span", "warning", outcome), element("small", "quiet", own(REASONS, outcome))];
}
