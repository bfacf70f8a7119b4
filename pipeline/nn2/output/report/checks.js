// The scatter of the stars that were held out of the kernels' fit, against their magnitude.
"use strict";

function drawHeldOutStars(field) {
  const points = RUN.heldOut.filter((star) => star.field === field).flatMap((star) => {
    const title = `${star.band} = ${fixed(star.mag, 2)}: ${percent(star.scatter)}, for errors of ${percent(star.expected)}`;
    const shared = { x: star.mag, colour: bandColour(star.band), title };
    const height = (share) => Math.log10(Math.max(share, 1e-4));
    return [{ ...shared, y: height(star.expected), hollow: true }, { ...shared, y: height(star.scatter) }];
  });
  const xLabel = IN_MAGNITUDES ? "magnitude" : "instrumental magnitude";
  if (points.length) drawChart(byId("held-out"), { points, xLabel, yLabel: "log₁₀ (RMS / flux)", height: 220 });
  else byId("held-out").textContent = "There were too few constant stars to hold any out.";
}
