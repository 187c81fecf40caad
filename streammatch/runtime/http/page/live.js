"use strict";
// Users' text reaches the document through textContent alone.
const MOST_POOLS = 12, SAMPLES = 61, WAITS = 40, LATEST = 7, FIRST = 8, LONGEST_NAME = 60;
const byId = (id) => document.getElementById(id);
const pools = new Map();
let token = sessionStorage.getItem("token");
let isDrawDue = false;

async function call(path, headers = {}) {
  if (token) headers.Authorization = `Bearer ${token}`;
  const reply = await fetch(path, { headers, cache: "no-store" });
  if (reply.status === 401) byId("sign-in").hidden = false;
  if (!reply.ok) throw Object.assign(new Error((await reply.json()).reason), { status: reply.status });
  byId("sign-in").hidden = true;
  return reply;
}

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const keepLast = (list, most) => list.splice(0, list.length - most);

function poolNamed(name) {
  if (!pools.has(name)) pools.set(name, { name, lengths: [], waits: [], latest: [], first: [] });
  return pools.get(name);
}

function seconds(value) {
  if (value == null) return "–";
  if (value >= 7200) return `${(value / 3600).toFixed(1)} h`;
  return value >= 120 ? `${(value / 60).toFixed(1)} min` : `${value.toFixed(1)} s`;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

const named = (id) => element("bdi", "", id.length > LONGEST_NAME ? `${id.slice(0, LONGEST_NAME)}…` : id);
const joined = (groups, word) => groups.flatMap((group, n) => (n ? [word, ...group] : group));

function row(decision) {
  const ids = decision.requests.length ? decision.requests : decision.proposed ?? [decision.request ?? ""];
  const teams = decision.teams ?? ids.map((id) => [id]);
  const who = joined(teams.map((team) => joined(team.map((id) => [named(id)]), " ")), decision.teams ? " v " : " + ");
  const cells = [
    [decision.type],
    who,
    [decision.waits ? seconds(Math.max(...decision.waits)) : ""],
    [decision.cost == null ? "" : `cost ${decision.cost.toFixed(1)}`],
  ];
  const made = element("tr", decision.type, ...cells.map((cell) => element("td", "", ...cell)));
  made.title = decision.reason ?? "";
  return made;
}

function plotQueue(svg, lengths) {
  const most = Math.max(1, ...lengths), start = 120 - 2 * (lengths.length - 1);
  const points = lengths.map((length, n) => `${start + 2 * n},${39 - (37 * length) / most}`).join(" ");
  svg.querySelector("polyline").setAttribute("points", points);
  svg.querySelector("path").setAttribute("d", `M${start},40 ${points} 120,40Z`);
  svg.nextElementSibling.textContent = `Queue, last minute: up to ${Math.max(...lengths).toLocaleString()}`;
}

function plotWaits(svg, waits) {
  const most = Math.max(0, ...waits), start = 120 - 3 * waits.length;
  const bars = waits.map((wait, n) => `M${start + 3 * n},40v${-1 - (38 * wait) / (most || 1)}h2.2V40Z`);
  svg.querySelector("path").setAttribute("d", bars.join(""));
  svg.nextElementSibling.textContent = waits.length ? `Waits of matches: up to ${seconds(most)}` : "No match yet";
}

function drawPool(pool) {
  pool.card ??= byId("pool").content.firstElementChild.cloneNode(true);
  const part = (selector) => pool.card.querySelector(selector), figures = pool.figures;
  const sides = Object.entries(figures.sides).map(([side, count]) => `${count.toLocaleString()} ${side}`);
  part("h2").textContent = pool.name;
  part("dd.waiting").textContent = sides.join(", ") || figures.waiting.toLocaleString();
  part("dd.proposed").textContent = figures.proposed.toLocaleString();
  part("dd.usual").textContent = seconds(figures.expected_wait);
  part("dd.oldest").textContent = seconds(figures.oldest_wait);
  plotQueue(part(".queue"), pool.lengths);
  plotWaits(part(".waits"), pool.waits);
  const chips = pool.first.map((each) => element("li", each.status, named(each.id), ` · ${seconds(each.waited)}`));
  part(".first").replaceChildren(...chips);
  part("tbody").replaceChildren(...pool.latest.map(row).reverse());
  return pool.card;
}

function shownPools() {
  const wanted = byId("filter").value.toLowerCase();
  const known = [...pools.values()].filter((pool) => pool.figures && pool.name.toLowerCase().includes(wanted));
  const fullest = known.sort((a, b) => b.figures.waiting - a.figures.waiting).slice(0, MOST_POOLS);
  return [fullest.sort((a, b) => a.name.localeCompare(b.name)), known.length];
}

function draw() {
  isDrawDue = false;
  const [shown, count] = shownPools(), cards = shown.map(drawPool), main = byId("pools");
  if (cards.length !== main.children.length || cards.some((card, n) => card !== main.children[n])) {
    main.replaceChildren(...cards);
  }
  byId("empty").hidden = pools.size > 0;
  byId("filter").hidden = pools.size <= MOST_POOLS && !byId("filter").value;
  byId("more").hidden = count <= MOST_POOLS;
  byId("more").textContent = `These are the fullest ${MOST_POOLS} of ${count.toLocaleString()} pools.`;
}

function drawSoon() {
  if (!isDrawDue) setTimeout(draw, 150);
  isDrawDue = true;
}

function setState(text) {
  byId("state").textContent = text;
  byId("state").className = text === "live" ? "live" : "";
}

async function readPools() {
  const listed = (await (await call("v1/pools?limit=1000")).json()).pools;
  const names = new Set(listed.map((figures) => figures.pool));
  for (const [name, pool] of pools) if (!names.has(name) && (pool.figures || pools.size > 2000)) pools.delete(name);
  for (const figures of listed) {
    const pool = Object.assign(poolNamed(figures.pool), { figures });
    pool.lengths.push(figures.waiting);
    keepLast(pool.lengths, SAMPLES);
  }
  await Promise.allSettled(shownPools()[0].map(async (pool) => {
    const path = `v1/pools/${encodeURIComponent(pool.name)}/requests?limit=${FIRST}`;
    pool.first = pool.figures.waiting ? (await (await call(path)).json()).requests : [];
  }));
}

async function followPools() {
  for (;;) {
    try {
      await readPools();
      setState("live");
      drawSoon();
    } catch (error) {
      setState(error.status === 401 ? "needs a token" : error.status ? error.message : "the daemon does not answer");
    }
    await pause(1000);
  }
}

function note(decision) {
  if (decision.pool == null) return;
  const pool = poolNamed(decision.pool);
  // A proposal's row gives way to its outcome.
  pool.latest = pool.latest.filter((each) => each.id !== decision.proposal);
  if (decision.type !== "withdrawn") pool.latest.push(decision);
  keepLast(pool.latest, LATEST);
  if (decision.type === "match") pool.waits.push(Math.max(...decision.waits));
  keepLast(pool.waits, WAITS);
  drawSoon();
}

// Not EventSource, which cannot send a token.
async function followDecisions() {
  let lastId = null;
  for (;;) {
    try {
      const reply = await call("v1/decisions?recent=300", lastId ? { "Last-Event-ID": lastId } : {});
      const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
      let rest = "";
      for (let chunk; !(chunk = await reader.read()).done; ) {
        const lines = (rest + chunk.value).split("\n");
        rest = lines.pop();
        for (const line of lines) {
          if (line.startsWith("id: ")) lastId = line.slice(4);
          else if (line.startsWith("data: ")) note(JSON.parse(line.slice(6)));
        }
      }
    } catch (error) {
      if (error.status === 410) lastId = null;
    }
    await pause(1000);
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token = byId("token").value.replace(/[^!-~]/g, "");
  sessionStorage.setItem("token", token);
});
byId("filter").addEventListener("input", drawSoon);
followPools();
followDecisions();
