// Fetches the report, again and again.

const REFRESH_MS = 2000, SLOWEST_REFRESH_MS = 15000, PATIENCE_MS = 10000;
let report, timer, latestRequest;

function draw() {
  document.title = `linkzone: ${report.hostname}`;
  const expiry = report.certificate ? ` · certificate until ${report.certificate.expires_on}` : "";
  byId("about").textContent = `${report.hostname} · version ${report.version} · up ${duration(report.uptime_seconds)}${expiry}`;
  drawTotals();
  drawWarnings();
  drawDevices();
  drawSources();
  drawShares();
  drawClients();
  const headings = [...document.querySelectorAll("section:not([hidden]) > h2")];
  const jump = heading => button(heading.textContent, () => heading.parentNode.scrollIntoView());
  refill(byId("contents"), headings.map(heading => heading.textContent), () => headings.map(jump));
}

// The report, and why it is not as the chosen client sees it, if the proxy knows no such client.
async function fetchReport() {
  const get = query => fetch(`status.json?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const txt = distinct(unfolded.values()).map(link => ["txt", link]);
  const response = await get(filter("as") ? [...txt, ["as", filter("as")]] : txt);
  if (response.status !== 400) return [await response.json(), undefined];
  return [await (await get(txt)).json(), await response.text()];
}

async function refresh() {
  clearTimeout(timer);
  const request = latestRequest = { started: Date.now() };
  // Nobody looks at a hidden page, so it asks for nothing.
  if (!document.hidden || !report) {
    const [fetched, problem] = await fetchReport().catch(() => []);
    if (request !== latestRequest) return;
    if (fetched) {
      report = fetched;
      draw();
      drawViewer(problem);
    }
    const freshness = fetched ? ["good", "● live"] : ["bad", "● The proxy does not answer. Trying again."];
    [byId("freshness").className, byId("freshness").textContent] = freshness;
    document.body.classList.toggle("stale", !fetched);
  }
  // A large report is fetched less often, so that an open page never keeps the proxy busy.
  timer = setTimeout(refresh, Math.min(Math.max(REFRESH_MS, 20 * (Date.now() - request.started)), SLOWEST_REFRESH_MS));
}

refresh();
