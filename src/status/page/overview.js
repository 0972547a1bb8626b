// The totals, and the tables of links, groups, remotes, shares and drops.

const MAX_NAMED = 8;
const DROPS = {
  malformed: "Broken records skipped", wrong_port: "Responses not from port 5353", evicted: "Records the cache had no room for",
  questions_refused: "Questions beyond a client's share", queries_refused: "Queries failed for a limit",
  rate_limited: "Queries over the response rate", connections_refused: "Connections beyond a limit",
  slow_readers: "Clients cut off for not reading", sessions_aborted: "Push sessions aborted",
  subscriptions_refused: "Subscriptions beyond a limit", llqs_refused: "LLQs beyond a limit",
  llqs_dropped: "LLQs whose client did not keep up", unsent: "Packets that could not be sent",
  second_hand: "Records and questions from a reflector", share_questions_refused: "mDNS questions beyond a limit",
  overruled: "Devices' records at a configured name",
  share_services_refused: "Services withheld for a limit", one_shots_dropped: "One-shot queries beyond a limit",
  strays: "A remote's records that answer no question",
  browses_cut: "Lists cut at 64 KiB", kernel_dropped: "Packets the kernel dropped unread", log_lines: "Log lines nobody read in time",
};

const withheld = share => sum(Object.values(share.withheld));

// The first few of `names`, of which there are `count` in all.
function some(names, count = names.length) {
  const shown = names.slice(0, MAX_NAMED), more = count - shown.length;
  return shown.join(", ") + (more ? ` and ${more.toLocaleString()} more` : "");
}

function remoteNote(remote) {
  const failures = remote.failures.map(failure => `${failure.question}: ${failure.problem}`);
  return remote.problem ?? [remote.server ?? "", ...failures].join("\n").trim();
}

const tables = {
  limits: new Table("limits", [
    column("Limit", 2, limit => limit.limit),
    column("What happened, and what to do", 8, limit => limit.advice),
    counts("Count", limit => limit.count),
  ]),
  reflectors: new Table("reflectors", [
    column("Address", 3, reflector => reflector.address),
    column("On", 2, reflector => reflector.link),
    column("Repeats", 2, reflector => reflector.from),
    column("State", 2, reflector => reflector.ignored ? "ignored" : "suspected"),
    ago("Last seen", reflector => reflector.last_seen_seconds),
  ]),
  links: new Table("links", [
    column("Interface", 1.5, link => link.interface),
    column("Domain", 3, link => link.domain ?? { text: "no zone", style: "soft" }),
    column("State", 3, link => ({ text: link.up ? "up" : `unusable: ${link.problem}`, style: link.up ? "good" : "bad", note: link.warning })),
    counts("Services", link => link.services),
    counts("Records", link => link.cache_records),
    counts("Packets heard", link => link.packets_received),
    counts("Queries sent", link => link.queries_sent),
  ]),
  groups: new Table("groups", [
    column("Domain", 3, group => group.domain),
    column("Members", 6, group => some([...group.remotes, ...group.links].sort(collator.compare))),
    counts("Links", group => group.links.length),
    counts("Remotes", group => group.remotes.length),
    counts("Services", group => group.services),
  ]),
  remotes: new Table("remotes", [
    column("Name", 1.5, remote => remote.name),
    column("Domain", 2.5, remote => remote.domain),
    column("State", 3.5, remote => ({ text: `${remote.state} for ${duration(remote.since_seconds)}`, style: STYLES[remote.state], note: remoteNote(remote) })),
    counts("Subscriptions", remote => remote.subscriptions),
    counts("Failing", remote => remote.failing_subscriptions),
    counts("Records", remote => remote.cache_records),
    counts("Outages", remote => remote.outages),
    counts("Disputes", remote => remote.reconfirms),
  ]),
  shares: new Table("shares", [
    column("To", 1.5, share => share.link),
    column("Asked for", 6, share => ({ text: some(share.asked, share.questions) || "nothing yet", note: `may have ${some(share.types)}` })),
    counts("Offered", share => share.offered),
    counts("Renamed", share => share.renamed),
    counts("Withheld", withheld),
    counts("Responses", share => share.responses_sent),
  ]),
  offers: new Table("offers", [
    column("Name", 3, offer => ({ text: offer.instance, note: offer.offered_as && offer.offered_as !== offer.instance ? `as ${offer.offered_as}` : "" })),
    column("Type", 2, offer => offer.type),
    column("From", 1.3, offer => offer.from),
    column("To", 1.3, offer => offer.to),
    column("Host", 2, offer => offer.host ?? ""),
    column("State", 3, offer => ({ text: offer.state, style: STYLES[offer.state], note: offer.reason })),
  ]),
  subscribers: new Table("subscribers", [
    column("Address", 2, subscriber => subscriber.address),
    counts("Push sessions", subscriber => subscriber.push_sessions),
    counts("Subscriptions", subscriber => subscriber.push_subscriptions),
    counts("LLQs", subscriber => subscriber.llqs),
  ]),
  drops: new Table("drops", [
    column("Since the start", 4, drop => ({ text: DROPS[drop.reason] ?? drop.reason, note: drop.note })),
    column("Link", 1.3, drop => drop.link),
    counts("Count", drop => drop.count),
  ]),
};

// Shows the section `id` with `items` in `table`, or hides it if there are none.
function showIfAny(id, table, items, caption) {
  byId(id).hidden = !items.length;
  table.show(items, caption);
}

function hasZones() {
  return !report.shares.length || report.replies.NOERROR > 0 || report.links.some(link => link.domain);
}

function drawTotals() {
  const { links, remotes, services, shares } = report, totals = [];
  const up = links.filter(link => link.up).length, down = remotes.filter(remote => remote.state === "down").length;
  if (links.length || !remotes.length) totals.push([`${up} of ${links.length}`, "links up", up < links.length ? "bad" : ""]);
  if (remotes.length) totals.push([`${down} of ${remotes.length}`, "remotes down", down ? "bad" : ""]);
  totals.push([services.length, "services"], [services.filter(service => service.state === "suppressed").length, "suppressed"]);
  if (shares.length) totals.push([sum(shares.map(share => share.offered)), "offers by mDNS"], [sum(shares.map(withheld)), "withheld"]);
  if (hasZones()) totals.push([report.push_sessions, "Push sessions"], [report.llqs, "LLQs"], [report.replies.NOERROR, "queries answered"]);
  const tile = ([value, label, style]) => element("div", "", element("b", style ?? "", value.toLocaleString()), label);
  refill(byId("totals"), totals, () => totals.map(tile));
}

function drawWarnings() {
  const { reload, certificate, dnssec } = report;
  const warnings = [...(reload.problem ? [`the last reload was refused: ${reload.problem}`] : []), ...(certificate?.problems ?? [])];
  byId("warnings").hidden = !warnings.length;
  refill(byId("warnings"), warnings, () => warnings.map(warning => element("p", "", `Warning: ${warning}`)));
  byId("dnssec").hidden = !dnssec;
  if (dnssec) {
    const waits = dnssec.waiting_for.slice(0, 5).map(what => `Waiting for ${what}.`).join("\n");
    refill(byId("dnssec"), dnssec, () => [element("h2", "", "DNSSEC"), `Key ${dnssec.key_tags.join(" → ")}: ${dnssec.stage}`, element("small", "", waits)]);
  }
  showIfAny("limiting", tables.limits, report.limits);
  showIfAny("reflecting", tables.reflectors, report.reflectors, "Turn them off: shares do their work.");
}

function drawSources() {
  const { links, remotes, groups, services } = report, perSource = new Map();
  for (const { link } of services) perSource.set(link, (perSource.get(link) ?? 0) + 1);
  const withCount = group => ({ ...group, services: sum([...group.links, ...group.remotes].map(name => perSource.get(name) ?? 0)) });
  const troubleFirst = (a, b) => a.up - b.up || collator.compare(a.interface, b.interface);
  const downFirst = (a, b) => (b.state === "down") - (a.state === "down") || collator.compare(a.name, b.name);
  byId("linking").hidden = byId("leaving").hidden = remotes.length > 0 && !links.length;
  tables.links.show(links.sort(troubleFirst), links.length ? "" : "No interface matches the configuration.");
  showIfAny("grouping", tables.groups, groups.map(withCount));
  const hasIdle = remotes.some(remote => remote.state === "idle");
  showIfAny("following", tables.remotes, remotes.sort(downFirst), hasIdle ? "A remote is idle while no client wants anything of it." : "");
}

function drawShares() {
  const { shares } = report;
  showIfAny("sharing", tables.shares, shares.sort((a, b) => collator.compare(a.link, b.link)));
  const offers = shares.flatMap(share => share.services.map(offer => ({ ...offer, to: share.link })));
  const unlisted = sum(shares.map(share => share.offered + withheld(share))) - offers.length;
  const fields = offer => [offer.instance, offer.offered_as, offer.type, offer.from, offer.to, offer.host, offer.state];
  const found = search(byId("search-offers").value, offers, fields).sort((a, b) => (a.state === "offered") - (b.state === "offered"));
  const caption = found.length ? "" : offers.length ? "No service matches." : "None yet. A service shows here once a client has asked for it.";
  tables.offers.show(found, caption + (unlisted > 0 ? ` The report leaves out ${unlisted.toLocaleString()} more, which "View as" shows.` : ""));
}

function drawClients() {
  const { links, remotes, subscribers } = report;
  byId("subscribing").hidden = !hasZones();
  tables.subscribers.show(subscribers, subscribers.length ? "" : "Nobody is subscribed.");
  const drops = [report, ...links, ...remotes].flatMap(source => Object.entries(source.drops).map(([reason, count]) => ({
    reason, count, link: source.interface ?? source.name ?? "", note: reason === "wrong_port" ? `last from ${source.last_wrong_port}` : "",
  }))).filter(drop => drop.count);
  tables.drops.show(drops, drops.length ? "" : "None.");
}

byId("search-offers").oninput = () => report && drawShares();
