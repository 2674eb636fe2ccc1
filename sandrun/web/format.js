// Figures, for people.

export const MB = 2 ** 20;

const short = (number) => String(Number(number.toPrecision(3)));

export function bytes(count) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), units.length - 1);
  return `${short(count / 1024 ** power)} ${units[power]}`;
}

export function seconds(count) {
  return count && count < 1 ? `${short(count * 1000)} ms` : `${short(count)} s`;
}

export function plural(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}
