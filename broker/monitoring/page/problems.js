// The top of the page: what is wrong and since when, or one line that says nothing is.

import { element } from "./dom.js";
import { age, counted, moment } from "./text.js";

const SEVERITIES = ["fault", "warning", "notice"];

export function problemsOf(status) {
  const ofRegions = Object.entries(status.regions).flatMap(([region, { problems }]) =>
    problems.map((problem) => ({ ...problem, region })));
  const rank = (problem) => SEVERITIES.indexOf(problem.severity);
  return [...status.problems, ...ofRegions].sort((a, b) => rank(a) - rank(b));
}

/** Such as "2 faults, 1 warning", with the gravest severity. A notice is nothing wrong. */
export function verdict(problems) {
  const counts = ["fault", "warning"]
    .map((severity) => [severity, problems.filter((each) => each.severity === severity).length])
    .filter(([, count]) => count);
  if (!counts.length) return { words: "healthy", tone: "good" };
  return { words: counts.map(([severity, count]) => counted(count, severity)).join(", "), tone: counts[0][0] };
}

export function problemList(problems, now, allWell) {
  const wrong = problems.some((problem) => problem.severity !== "notice");
  return [
    !wrong && element("p", "all-well", allWell),
    problems.length && element("ul", "", problems.map((problem) => problemItem(problem, now))),
  ];
}

function problemItem({ severity, region, text, detail, advice, since }, now) {
  return element("li", `problem ${severity}`,
    element("p", "what", element("span", "severity", severity), " ", region && `${region}: `, text),
    since && element("p", "since", `since ${moment(since, now)} UTC, for ${age(since, now)}`),
    detail && element("p", "detail", detail),
    advice && element("p", "advice", advice));
}
