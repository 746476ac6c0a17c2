// Figures as people say them. One that is not known is a dash.

export const short = (n) => n == null ? "–" : (n >= 1000 ? Math.round(n) : +n.toPrecision(3)).toLocaleString("en");
export const time = (s) => s == null ? "–" : s >= 1 ? `${short(s)} s` : `${short(s * 1000)} ms`;
export const counted = (n, noun) => `${short(n)} ${noun}${n === 1 ? "" : "s"}`;

// Only all is 100%, and only none is 0%.
export function percent(share) {
  if (share == null || Number.isNaN(share)) return "–";
  if (share > 0 && share < 0.01) return "<1%";
  return share > 0.99 && share < 1 ? ">99%" : `${Math.round(share * 100)}%`;
}

export function lasted(s) {
  if (s < 90) return `${Math.max(0, Math.round(s))} s`;
  return s < 5400 ? `${Math.round(s / 60)} min` : s < 172800 ? `${Math.round(s / 3600)} h` : `${Math.round(s / 86400)} days`;
}

// In the reader's time zone, with the date unless it is today's.
export function clock(unixS) {
  const date = new Date(unixS * 1000), today = date.toDateString() === new Date().toDateString();
  const day = today ? "" : `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return day + date.toLocaleTimeString("en-GB");
}

export const since = (unixS, nowS) => `since ${clock(unixS)}, for ${lasted(nowS - unixS)}`;
