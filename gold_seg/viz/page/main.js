const report = JSON.parse(document.getElementById("data").textContent);
for (const [section, charts] of Object.entries(report.charts)) {
  for (const chart of charts) addChart(report, chart, document.querySelector(`#${section} .charts`));
}
if (report.scrubber.runs) startScrubber(report.scrubber, document.getElementById("frames"));
