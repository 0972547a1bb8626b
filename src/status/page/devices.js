// The devices with their services, the filters over them, and those that have left.

const STYLES = {
  served: "good", suppressed: "warn", denied: "warn", unchecked: "soft", unshared: "soft",
  offered: "good", renamed: "warn", withheld: "warn", up: "good", down: "bad", idle: "soft", connecting: "soft",
  yes: "good", probably: "soft", partly: "warn", no: "warn", seen: "good", hidden: "warn",
};
const GROUP = "group:", MAX_NOTES = 5;
// The filters are in the address, so that a view can be kept or passed on.
const filters = new URLSearchParams(location.hash.slice(1));
const filter = name => filters.get(name) ?? "";
// The link of each service whose TXT is shown. The report has TXT strings only for the links that we name.
const unfolded = new Map();

const distinct = values => [...new Set(values)].sort(collator.compare);
const keyOf = service => JSON.stringify([service.link, service.domain, service.type, service.instance]);
const isSeen = service => service.dns.sees !== "no" || service.mdns.sees !== "no";
const stateOf = service => service.dns ? (isSeen(service) ? "seen" : "hidden") : service.state;
const lastHeard = services => Math.min(...services.map(service => service.last_seen_seconds));

function heard(services) {
  if (services[0].remote) return "remote";
  return services.every(service => service.configured) ? "configured" : `${duration(lastHeard(services))} ago`;
}

// The services of one host are a device. One whose host is not known joins the device that has a service of its name.
function devicesOf(services) {
  const devices = new Map(), hosts = new Map();
  const nameOf = service => JSON.stringify([service.link, service.domain, service.instance]);
  for (const service of services.filter(service => service.host)) hosts.set(nameOf(service), service.host);
  for (const service of services) {
    const host = service.host ?? hosts.get(nameOf(service));
    const key = host ? JSON.stringify([service.link, host.toLowerCase()]) : nameOf(service);
    if (!devices.has(key)) devices.set(key, { name: service.instance, link: service.link, host, addresses: [], location: "", services: [] });
    const device = devices.get(key);
    device.location ||= service.location ?? "";
    if (!device.addresses.length) device.addresses = service.addresses;
    device.services.push(service);
  }
  return [...devices.values()].sort((a, b) => collator.compare(a.name, b.name));
}

function deviceState({ services }) {
  const states = distinct(services.map(stateOf));
  return { text: states.join(", "), style: states.length > 1 ? "" : STYLES[states[0]] };
}

function serviceRows(device) {
  return device.services.map(service => {
    const key = keyOf(service), isUnfolded = unfolded.has(key);
    const toggle = () => {
      if (isUnfolded) unfolded.delete(key); else unfolded.set(key, service.link);
      devices.draw();
      refresh();
    };
    const txt = service.txt ? service.txt.join("\n") || "No TXT strings are cached." : "…";
    const sight = (protocol, { sees, detail }) => ({ text: `${protocol}: ${sees}`, style: STYLES[sees], note: detail });
    const needsState = service.reason || device.services.some(other => other.state !== service.state);
    const state = service.dns ? [sight("DNS", service.dns), sight("mDNS", service.mdns)]
      : [{ text: needsState ? service.state : "", style: STYLES[service.state], note: service.reason }];
    return [{
      text: `${service.type}${service.port ? `, port ${service.port}` : ""}${service.instance === device.name ? "" : `, as ${service.instance}`}`,
      note: isUnfolded ? txt : "", style: "txt", span: 4, action: { text: isUnfolded ? "Hide TXT" : "TXT", run: toggle, key },
    }, { parts: state, span: 2 }];
  });
}

const devices = new Table("services", [
  column("Device", 3, device => device.name),
  column("Location", 2, device => device.location),
  column("Link", 1.3, device => device.link),
  column("Host", 3, device => ({ text: device.host ?? "", note: device.addresses.join(", ") })),
  column("State", 2, deviceState),
  { ...column("Heard", 1.3, device => heard(device.services), device => lastHeard(device.services)), style: "number" },
], { pageSize: 20, beneath: serviceRows });

const departures = new Table("departures", [
  column("Device", 3, departure => ({ text: departure.instance, note: departure.types.join(", ") })),
  column("Link", 1.3, departure => departure.link),
  column("Host", 3, departure => departure.host ?? ""),
  column("Why", 4, departure => departure.reason),
  ago("Left", departure => departure.left_seconds),
  ago("Last heard", departure => departure.last_seen_seconds),
]);

// Services of one name that have left a link for the same reason share a row.
function together(departures) {
  const rows = new Map();
  for (const departure of departures) {
    const key = JSON.stringify([departure.link, departure.instance, departure.cause]);
    if (!rows.has(key)) rows.set(key, { ...departure, types: [] });
    rows.get(key).types.push(departure.type);
  }
  return [...rows.values()];
}

// Gives the list `id` its options, each a value and a label. The one that is chosen stays, even if nothing has it now.
function offer(id, all, options) {
  const chosen = filter(id), list = byId(id);
  if (chosen && !options.some(([value]) => value === chosen)) options = [[chosen, chosen], ...options];
  // A list that the reader has opened would close.
  if (document.activeElement !== list) refill(list, options, () => [["", all], ...options].map(([value, text]) => new Option(text, value)));
  list.value = chosen;
}

function drawViewer(problem) {
  const { client } = report, viewer = byId("viewer"), notes = client?.notes ?? [];
  const more = notes.length > MAX_NOTES ? [`There are ${notes.length - MAX_NOTES} more of these under Links and Remotes.`] : [];
  Object.assign(viewer, { hidden: !client && !problem, className: problem ? "bad" : "" });
  refill(viewer, [client, problem], () => [problem ?? client?.description ?? "", element("small", "", [...notes.slice(0, MAX_NOTES), ...more].join("\n"))]);
}

function drawDevices() {
  const { services, groups } = report, plain = values => distinct(values).map(value => [value, value]);
  const links = [...report.links.map(link => link.interface), ...report.remotes.map(remote => remote.name)];
  offer("link", "All", [...groups.map(group => [GROUP + group.domain, `Group ${group.domain}`]), ...plain(links)]);
  offer("type", "All", plain([...services, ...report.departures].map(service => service.type)));
  offer("state", "All", plain(report.client ? ["seen", "hidden"] : services.map(stateOf)));
  refill(byId("clients"), report.links.map(link => link.interface), () => report.links.map(link => new Option(link.interface)));

  const group = groups.find(group => GROUP + group.domain === filter("link"));
  const members = new Set(group ? [...group.links, ...group.remotes] : [filter("link")]);
  const fields = it => [it.instance, it.type, it.link, it.domain, it.host, it.location, it.state, it.configured ? "configured" : "", ...(it.addresses ?? [])];
  const narrow = items => search(filter("search"), items, fields)
    .filter(item => !filter("link") || members.has(item.link))
    .filter(item => !filter("type") || item.type === filter("type"));

  const found = narrow(services).filter(service => !filter("state") || stateOf(service) === filter("state"));
  devices.show(devicesOf(found), found.length ? `These devices have ${found.length.toLocaleString()} of the ${services.length.toLocaleString()} services.`
    : services.length ? "No service matches." : "None yet. A device shows here once it has announced itself or a client has browsed for it.");
  const left = together(narrow(report.departures));
  departures.show(left, left.length ? "" : report.departures.length ? "None that matches the filters above." : "None.");
}

function setFilter(name, value) {
  if (value) filters.set(name, value); else filters.delete(name);
  history.replaceState(null, "", `#${filters}`);
  devices.page = departures.page = 0;
}

// A browser that is sent to another view of the open page, as by a bookmark, does not load it again by itself.
addEventListener("hashchange", () => location.reload());
byId("search").value = filter("search");
byId("as").value = filter("as");
byId("filters").onsubmit = event => event.preventDefault();
byId("filters").oninput = ({ target }) => {
  if (target.name === "as") return;
  setFilter(target.name, target.value);
  if (report) drawDevices();
};
// A search field tells of its clear button by an event of its own.
for (const event of ["change", "search"]) {
  byId("as").addEventListener(event, ({ target }) => {
    if (target.value.trim() === filter("as")) return;
    setFilter("state", "");
    setFilter("as", target.value.trim());
    refresh();
  });
}
