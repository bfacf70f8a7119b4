// The tracks of the movers. Each point leads to its stamps, among the rejected detections.
"use strict";

function drawMovers(locate) {
  const link = ({ key, mjd, band, mag }) =>
    html("a", { href: key ? `#${key}` : undefined, title: atMinute(mjd) }, known(mag) ? `${band} ${fixed(mag, 1)}` : band);
  const show = ({ field, points }) => {
    const middle = points[points.length >> 1];
    return html("button", { click: () => locate({ ...middle, field, reason: "mover" }) }, "Show in field");
  };
  const columns = [
    ["track", ({ track }) => track, "number"],
    ...(HAS_FIELDS ? [["field", ({ field }) => field, "number"]] : []),
    ["motion", ({ motion }) => motion],
    ["points", ({ points }) => html("span", { class: "links" }, ...points.map(link))],
    ["best σ", ({ points }) => fixed(largest(points.map((point) => point.significance)), 1), "number"],
    ["first seen", ({ points }) => atMinute(points[0].mjd)],
    ["at", ({ points: [first] }) => (known(first.ra) ? onSky(first) : `x y ${onGrid(first)}`)],
    ["", show],
  ];
  byId("tracks").replaceChildren(table(columns, [...RUN.tracks].sort((a, b) => b.points[0].mjd - a.points[0].mjd)));
}
