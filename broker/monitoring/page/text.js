// Numbers and times as people read them. None has an exponent.

const threeFigures = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const fourFigures = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const integer = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const whole = integer.format;
export const percent = new Intl.NumberFormat("en", { style: "percent" }).format;

export function amount(value) {
  return (value >= 1000 ? integer : threeFigures).format(value);
}

export function money(value, unit) {
  const number = (value >= 10000 ? integer : fourFigures).format(value);
  return unit ? `${number} ${unit}` : number;
}

export function counted(count, noun) {
  return `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${amount(seconds / size)} ${unit}`;
}

/** `now` is the service's time, since the reader's clock may differ. */
export function age(time, now) {
  const seconds = Math.max(Math.floor((Date.parse(now) - Date.parse(time)) / 1000), 0);
  return duration(seconds < 60 ? seconds : seconds - (seconds % 60));
}

/** In UTC, with its date unless that is today's. */
export function moment(time, now) {
  const clock = time.slice(11, 19);
  return time.slice(0, 10) === now.slice(0, 10) ? clock : `${time.slice(0, 10)} ${clock}`;
}

export function rate(perSecond) {
  const units = [["s", 1], ["min", 60], ["h", 3600]];
  const [unit, size] = units.find(([, size]) => perSecond * size >= 1) ?? ["d", 86400];
  return `${amount(perSecond * size)}/${unit}`;
}

export function range(values, unit) {
  const ends = new Set([Math.min(...values), Math.max(...values)].map(amount));
  return `${[...ends].join(" to ")} ${unit}`;
}

export function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}
