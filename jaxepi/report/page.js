// Show the values under the pointer. Labels go in as text, never as markup.
const reading = document.getElementById("reading");
const shown = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });

function day(chart, at) {
  if (!chart.start_date) return `${chart.across} ${shown(at)}`;
  const date = new Date(Date.parse(chart.start_date) + 86400000 * at);
  return date.toLocaleDateString("en-GB", { dateStyle: "medium", timeZone: "UTC" });
}

function describe(chart, across, up) {
  const at = chart.range[0] + across * (chart.range[1] - chart.range[0]);
  if (chart.cells) {
    const group = Math.floor(up * chart.labels.length);
    const value = chart.cells[Math.floor(across * chart.cells.length)][group];
    return [day(chart, Math.floor(at)), `Group ${chart.labels[group]}`, `${shown(value)} a day per 100`];
  }
  const distances = chart.x.map((x) => Math.abs(x - at));
  const nearest = distances.indexOf(Math.min(...distances));
  const values = chart.lines.filter(([, line]) => line[nearest] !== null).map(([title, line]) => `${title}: ${shown(line[nearest])}`);
  return [day(chart, chart.x[nearest]), ...values];
}

for (const svg of document.querySelectorAll("svg[data-chart]")) {
  const chart = JSON.parse(svg.dataset.chart);
  const [left, top, width, height] = chart.box;
  const read = (event) => {
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const across = (point.x - left) / width;
    const up = 1 - (point.y - top) / height;
    reading.hidden = !(across >= 0 && across < 1 && up >= 0 && up < 1);
    if (reading.hidden) return;
    reading.textContent = describe(chart, across, up).join("\n");
    reading.style.left = "0";
    const room = document.documentElement.clientWidth - reading.offsetWidth - 4;
    reading.style.left = `${Math.min(event.clientX + 14, room)}px`;
    reading.style.top = `${Math.max(event.clientY - reading.offsetHeight - 10, 0)}px`;
  };
  svg.addEventListener("pointermove", read);
  svg.addEventListener("pointerdown", read);
  svg.addEventListener("pointerleave", (event) => { reading.hidden ||= event.pointerType === "mouse"; });
}
addEventListener("scroll", () => { reading.hidden = true; });
