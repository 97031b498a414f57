// All text from the store is set as `textContent`, so that no name or message is treated as markup.
"use strict";

const POLL_MS = 5000, EAGER_POLL_MS = 1000, ANSWER_MS = 10000, CHART_MS = 30000;
const STALE_SECONDS = 45;
// `document.baseURI` is not used, because `fetch` refuses a URL that contains a password.
const HERE = location.origin + location.pathname;

const byId = (id) => document.getElementById(id);
const cards = new Map(); // by name: { element, data, json, chart }
const visible = new Set();
let version = "", uiUrl = null, forms = {}, clockLagMs = 0, currentAt = null, unreadSince = Date.now(), isDrawing = false;

function make(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// The service splits a message at its backticks, so every second piece is code.
function prose(tag, pieces, className = "") {
  const element = make(tag, "", className);
  element.append(...pieces.map((piece, place) => (place % 2 ? make("code", piece) : piece)));
  return element;
}

const link = (text, href) => Object.assign(make("a", text), { href });

// Returns a link that opens a flow's form in the Prefect UI with some fields filled in, or nothing if there is no form.
function formLink(text, flow, fields) {
  if (!(uiUrl && forms[flow])) return [];
  const parameters = encodeURIComponent(JSON.stringify({ ...forms[flow].parameters, ...fields }));
  return [" ", link(text, `${uiUrl}/deployments/deployment/${forms[flow].id}/run?parameters=${parameters}`)];
}

function spanText(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${Math.max(Math.floor(seconds), 0)} s`;
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

const clockText = (time) => time.toLocaleTimeString("en-GB", { timeZoneName: "short" });

function countDown(card) {
  card.element.querySelector(".gate strong").textContent = spanText(card.data.gate - (Date.now() + clockLagMs) / 1000);
}

function fill(card) {
  const { element, data } = card, part = (selector) => element.querySelector(selector);
  part("h2").replaceChildren(...data.name_pieces.flatMap((piece) => [piece, make("wbr", "")]));
  part(".top .badge").replaceWith(make("span", data.condition, `badge ${data.condition}`));
  part(".kind").textContent = data.kind;
  part(".actions").replaceChildren(...formLink("Override", "override", { site: data.name }));
  part(".gate span").textContent = data.gate_label;
  part("dl").replaceChildren(...data.facts.flatMap(([label, text]) => [make("dt", label), prose("dd", text)]));
  const alerts = data.alerts.map(([severity, code, message, isAcknowledged, runId]) => {
    const line = prose("p", message);
    line.prepend(make("span", code, `badge ${severity}`), " ");
    if (isAcknowledged) line.firstChild.after(" ", make("span", "acknowledged", "badge"));
    if (uiUrl && runId) line.append(" ", link("See the run", `${uiUrl}/runs/flow-run/${encodeURIComponent(runId)}`));
    if (!isAcknowledged) line.append(...formLink("Acknowledge", "acknowledge", { site: data.name, code }));
    return line;
  });
  const overrides = data.overrides.map(([id, text, isWithdrawn]) => {
    const line = make("p", text, isWithdrawn ? "note" : "");
    line.prepend(make("span", "override", "badge"), " ");
    if (!isWithdrawn) line.append(...formLink("Withdraw", "override", { site: data.name, withdraw: id }));
    return line;
  });
  part(".remarks").replaceChildren(...data.remarks.map((text) => prose("p", text, "reason")), ...overrides, ...alerts);
  countDown(card);
}

const observer = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    if (isIntersecting) visible.add(target.dataset.site);
    else visible.delete(target.dataset.site);
  }
  tick();
}, { rootMargin: "200px" });

function show(board) {
  forms = board.forms;
  byId("headline").textContent = document.title = board.headline || "Load forecasts, live";
  byId("notes").replaceChildren(...board.notes.map((text) => prose("p", text, "reason")));
  byId("credits").replaceChildren(...board.credits.map(([text, url]) => {
    const line = make("p", "", "note");
    line.append(url ? link(text, url) : text);
    return line;
  }));
  const list = byId("cards"), gone = new Set(cards.keys());
  let next = list.firstElementChild;
  for (const data of board.cards) {
    gone.delete(data.name);
    if (!cards.has(data.name)) {
      const element = byId("card").content.firstElementChild.cloneNode(true);
      element.dataset.site = data.name;
      cards.set(data.name, { element });
      observer.observe(element);
    }
    const card = cards.get(data.name), json = JSON.stringify([data, forms]);
    if (card.json !== json) fill(Object.assign(card, { data, json }));
    if (card.element === next) next = next.nextElementSibling;
    else list.insertBefore(card.element, next);
  }
  for (const name of gone) {
    cards.get(name).element.remove();
    cards.delete(name);
    visible.delete(name);
  }
  filter();
}

function filter() {
  const typed = byId("filter").value.trim(), wanted = typed.toLowerCase();
  for (const { element, data } of cards.values()) {
    const words = [data.name, data.condition, ...data.alerts.map(([, code]) => code), ...data.overrides.map(() => "override")];
    element.hidden = !words.some((word) => word.toLowerCase().includes(wanted));
  }
  byId("no-match").hidden = !typed || [...cards.values()].some(({ element }) => !element.hidden);
  byId("no-match").textContent = `No site, state or alert matches “${typed}”. Clear the search to see all.`;
}

// Charts are fetched one at a time and only for visible cards, so that scrolling builds up no queue.
async function drawCharts() {
  if (isDrawing) return;
  isDrawing = true;
  const lacksChart = (card) => card && card.chart !== card.data.chart;
  for (let card; !document.hidden && (card = [...visible].map((name) => cards.get(name)).find(lacksChart)); ) {
    const [image, note] = card.element.querySelector(".chart").children, wanted = card.data.chart;
    try {
      const address = new URL(`chart.png?${new URLSearchParams({ site: card.data.name })}`, HERE);
      const reply = await fetch(address, { signal: AbortSignal.timeout(CHART_MS) });
      const former = image.src;
      if (reply.ok) image.src = URL.createObjectURL(await reply.blob());
      if (reply.ok && former) URL.revokeObjectURL(former);
      note.textContent = reply.ok ? "" : await reply.text();
      image.hidden = !reply.ok;
      card.chart = wanted;
    } catch {
      break; // the service does not answer, which `poll` reports; the next tick tries again
    }
  }
  isDrawing = false;
}

function tick() {
  if (document.hidden) return;
  for (const name of visible) if (cards.has(name)) countDown(cards.get(name));
  if (byId("stale").hidden) drawCharts();
}

function showIfStale(cause) {
  const since = currentAt ? `It shows the state on ${currentAt.toDateString()} at ${clockText(currentAt)}.` : "";
  byId("stale").hidden = !cause;
  byId("stale").textContent = cause ? `This page is out of date. ${cause} ${since}` : "";
  document.title = cause ? "Out of date: load forecasts" : byId("headline").textContent;
}

// Returns how long to wait before asking again.
async function refresh() {
  let snapshot;
  try {
    const reply = await fetch(new URL(`state.json?have=${version}`, HERE), { signal: AbortSignal.timeout(ANSWER_MS) });
    if (!reply.ok) {
      showIfStale(`The service answers with status ${reply.status}.`);
      return POLL_MS;
    }
    snapshot = await reply.json();
  } catch (error) {
    showIfStale(error.name === "TimeoutError" ? "The service does not answer." : "The service cannot be reached.");
    return POLL_MS;
  }
  clockLagMs = snapshot.now * 1000 - Date.now();
  uiUrl = snapshot.ui_url;
  Object.assign(byId("ui"), { hidden: !uiUrl, href: `${uiUrl}/` });
  if (snapshot.board) show(snapshot.board);
  version = snapshot.version;
  if (snapshot.age_seconds !== null) {
    currentAt = new Date((unreadSince = Date.now() - snapshot.age_seconds * 1000));
    byId("checked").textContent = `Checked at ${clockText(currentAt)}.`;
  }
  const unreadSeconds = (Date.now() - unreadSince) / 1000, isOld = unreadSeconds > STALE_SECONDS;
  showIfStale(snapshot.fault || (isOld && `The service has not read the store for ${spanText(unreadSeconds)}.`));
  return snapshot.age_seconds === null || snapshot.board || isOld ? EAGER_POLL_MS : POLL_MS;
}

async function poll() {
  for (;;) {
    // A tab in the background asks for nothing, so that the service can stop reading.
    if (document.hidden) {
      document.title = "Load forecasts, live";
      await new Promise((wake) => document.addEventListener("visibilitychange", wake, { once: true }));
      if (Date.now() - unreadSince > STALE_SECONDS * 1000) showIfStale("It was in the background, and is catching up.");
    }
    const waitMs = await refresh();
    await new Promise((wake) => setTimeout(wake, waitMs));
  }
}

byId("filter").addEventListener("input", filter);
setInterval(tick, 1000);
poll();
