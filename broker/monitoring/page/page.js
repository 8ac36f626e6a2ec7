// Everything from /status goes into the page as text nodes, never as markup.

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;

const significant = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const percent = new Intl.NumberFormat("en", { style: "percent" });

const sections = new Map();
const drawnFrom = new WeakMap();
let lastAnswer = null;

function amount(value) {
  if (value !== 0 && (value < 1e-4 || value >= 1e12)) return value.toExponential(2);
  return (value >= 1000 ? whole : significant).format(value);
}

function money(value, unit) {
  return unit ? `${amount(value)} ${unit}` : amount(value);
}

function time(text) {
  return text.slice(0, 19).replace("T", " ");
}

function rate(perSecond) {
  const units = [["s", 1], ["min", 60], ["h", 3600]];
  const [unit, size] = units.find(([, size]) => perSecond * size >= 1) ?? ["d", 86400];
  return `${amount(perSecond * size)}/${unit}`;
}

function range(values, unit) {
  const ends = new Set([Math.min(...values), Math.max(...values)].map(amount));
  return `${[...ends].join(" to ")} ${unit}`;
}

function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${amount(seconds / size)} ${unit}`;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function bar(share, className = "") {
  const fill = element("span", className);
  fill.style.width = `${100 * (share || 0)}%`;
  return element("div", "bar", fill);
}

/** A client's own text, with control and direction characters made visible. */
function visible(text) {
  const escape = (character) => `\\u{${character.codePointAt(0).toString(16)}}`;
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, escape);
}

function clientCell(text) {
  return Object.assign(element("td", "client", visible(text)), { title: visible(text) });
}

/** Redraws a part, unless its data are the same or the reader is selecting text in it. */
function redraw(part, data, draw) {
  const source = JSON.stringify(data);
  const selection = getSelection();
  const selected = !selection.isCollapsed && part.contains(selection.anchorNode);
  if (drawnFrom.get(part) === source || selected) return;
  drawnFrom.set(part, source);
  part.replaceChildren(...draw(data));
}

function figure(name, value, ...notes) {
  const details = notes.map((note) => element("dd", "quiet", note));
  return element("div", "", element("dt", "", name), element("dd", "value", value), ...details);
}

function figures(region) {
  const { revenue, expected_revenue: expected } = region;
  const larger = Math.max(revenue, expected);
  const { granted = 0, ...declines } = region.decisions;
  const reasons = Object.entries(declines).sort((a, b) => b[1] - a[1]);
  const declined = reasons.reduce((sum, [, count]) => sum + count, 0);
  const vmis = (region.nodes ?? []).reduce((sum, node) => sum + Object.keys(node.vmis).length, 0);
  const share = expected > 0 ? `${percent.format(revenue / expected)} of expected` : "";
  return [
    figure("Revenue", money(revenue, region.currency), bar(revenue / larger), share),
    figure("Expected", money(expected, region.currency), bar(expected / larger, "model"),
      "since this process began"),
    region.owned
      ? figure("Leased", `${whole.format(region.leases)} of ${whole.format(vmis)}`,
          bar(region.leases / vmis), `${whole.format(region.vmis_in_service)} in service`,
          `${whole.format(region.waiting)} commands waiting`)
      : "",
    figure("Granted", whole.format(granted), bar(granted / (granted + declined)),
      `${whole.format(region.deadline_misses)} past their deadline`),
    figure("Declined", whole.format(declined),
      ...reasons.map(([reason, count]) => `${whole.format(count)} ${reason}`)),
  ];
}

function nodeRow(node) {
  const tiles = Object.entries(node.vmis).map(([name, state]) =>
    Object.assign(element("i", `vmi ${state}`), { title: `${name}: ${state}` }));
  const state = node.state === "up" ? "" : element("span", `badge ${node.state}`, node.state);
  const cordon = node.cordoned ? element("span", "badge draining", "cordoned") : "";
  const delays = Object.values(node.measured_ms);
  const facts = [`${node.leased} of ${tiles.length} leased`];
  if (delays.length) facts.unshift(range(delays, "ms"));
  return element("div", "node",
    element("span", "name", node.name, " ", state, " ", cordon),
    element("span", "number quiet", facts.join(" · ")),
    element("span", "tiles", ...tiles));
}

function rowsOr(rows, note) {
  if (rows.length) return rows;
  return [element("tr", "", Object.assign(element("td", "quiet", note), { colSpan: 4 }))];
}

function priceRows([prices, unit]) {
  const highest = Math.max(...prices.map((row) => row.price));
  return rowsOr(prices.map((row) => element("tr", "",
    element("td", "", `${row.node}/${row.vmi}`),
    element("td", "number", `${amount(row.delay_ms)} ms`),
    element("td", "number", row.max_deadline_ms === null ? "any" : `${amount(row.max_deadline_ms)} ms`),
    element("td", "number", money(row.price, unit)),
    element("td", "chart", bar(row.price / highest)))), "No VMI is on offer.");
}

function decisionRows(decisions) {
  return rowsOr(decisions.map((decision) => {
    const granted = decision.outcome === "granted";
    return element("tr", "",
      element("td", "quiet", time(decision.at)),
      clientCell(decision.gateway),
      clientCell(decision.request_id),
      element("td", "number", `${amount(decision.deadline_ms)} ms`),
      element("td", granted ? "granted" : "quiet", decision.outcome),
      element("td", "", granted ? `${decision.node}/${decision.vmi}` : ""),
      element("td", "number", granted ? money(decision.price, decision.price_unit) : ""));
  }), "None since this process began.");
}

function demandParts([demand, plan]) {
  if (!demand) return [];
  const facts = [demand.learning
    ? `Learnt from ${whole.format(demand.requests)} requests.`
    : "As configured."];
  if (demand.learning && demand.rate_per_s !== null) {
    facts.push(`They come at ${rate(demand.rate_per_s)}, hold a VMI for`,
      `${duration(demand.mean_hold_s)} on average, and have deadlines of`,
      `${range(demand.deadlines_ms, "ms")}.`);
  }
  facts.push(`The plan last changed at ${time(plan.changed_at)} UTC.`);
  return [element("h3", "", "Demand"), element("p", "", facts.join(" "))];
}

function aboutRegion(region) {
  const facts = [`${region.policy} policy`, `${region.deadlines} deadlines`];
  if (region.objective === "qoe") facts.push("maximises QoE");
  if (region.window) {
    const { elapsed_s: elapsed, length_s: length } = region.window;
    facts.push(`${duration(elapsed)} into a window of ${duration(length)}`);
  }
  return facts.join(" · ");
}

function showRegion(name, region) {
  if (!sections.has(name)) {
    const section = document.querySelector("#region").content.firstElementChild.cloneNode(true);
    section.querySelector("h2").textContent = name;
    document.querySelector("#regions").append(section);
    sections.set(name, section);
  }
  const part = (selector) => sections.get(name).querySelector(selector);
  part(".standby").hidden = region.owned;
  part(".columns").hidden = !region.owned;
  redraw(part(".about"), [aboutRegion(region)], (text) => text);
  redraw(part(".figures"), region, figures);
  redraw(part(".warnings"), region.warnings ?? [], (all) => all.map((w) => element("li", "", visible(w))));
  redraw(part(".nodes"), region.nodes ?? [], (nodes) => nodes.map(nodeRow));
  redraw(part(".prices"), [region.prices ?? [], region.price_unit], priceRows);
  redraw(part(".demand"), [region.demand, region.plan], demandParts);
  redraw(part(".recent"), region.recent, decisionRows);
}

function showHealth(word, className, problems) {
  const health = document.querySelector("#health");
  health.className = `badge ${className}`;
  redraw(health, [word], (text) => text);
  redraw(document.querySelector("#problems"), problems, (all) => all.map((p) => element("li", "", p)));
}

function show(status) {
  const problems = [...status.not_ready_because];
  if (status.configuration.error) {
    problems.push(`The configuration on disk is refused: ${status.configuration.error}`);
  }
  showHealth(status.ready ? "ready" : "not ready", status.ready ? "up" : "down", problems);
  const facts = [status.version, ...Object.values(status.servers), `${status.journal.kind} journal`];
  redraw(document.querySelector("#about"), [facts.join(" · ")], (text) => text);
  for (const [name, section] of sections) {
    if (!Object.hasOwn(status.regions, name)) {
      section.remove();
      sections.delete(name);
    }
  }
  for (const [name, region] of Object.entries(status.regions)) showRegion(name, region);
}

async function fetchStatus() {
  try {
    const response = await fetch("status", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  try {
    // The service builds each answer on the loop that decides, so a hidden tab does not ask.
    if (document.hidden && lastAnswer) return;
    const status = await fetchStatus();
    document.body.classList.toggle("stale", !status);
    if (status) {
      lastAnswer = new Date();
      show(status);
    } else {
      const age = lastAnswer ? ` These figures are from ${lastAnswer.toISOString().slice(11, 19)} UTC.` : "";
      showHealth("unreachable", "down", [`The service does not answer.${age}`]);
    }
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
