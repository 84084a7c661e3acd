// Asks the server once a second, and draws what it says. Its text only ever becomes text nodes.

const POOLS_EVERY = 1000;
const QUEUES_EVERY = 3000;
const PATIENCE = 5000;
const HISTORY = 5 * 60_000;
// Samples that lie further apart are not joined by a line.
const GAP = 10_000;

// `histories` has a list of samples for each pool.
const seen = { pools: null, queues: [], histories: [], at: null, fault: null, frozen: false };

// Elements

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const styled = (style, ...children) => html("span", { class: style }, ...children);
// Keeps a right-to-left name from turning its neighbours round.
const isolated = (text) => html("bdi", {}, text);

// Changes only what differs, so that focus, a selection and a closed section survive.
function patch(parent, wanted) {
  wanted.forEach((next, index) => {
    const node = parent.childNodes[index];
    if (!node) return parent.append(next);
    if (node.nodeName !== next.nodeName) return node.replaceWith(next);
    if (node.nodeType === Node.TEXT_NODE) {
      if (node.data !== next.data) node.data = next.data;
      return;
    }
    for (const name of new Set([...node.getAttributeNames(), ...next.getAttributeNames()])) {
      const value = next.getAttribute(name);
      if (name === "open" || value === node.getAttribute(name)) continue;
      if (value === null) node.removeAttribute(name);
      else node.setAttribute(name, value);
    }
    patch(node, [...next.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Words

const count = (number) => number.toLocaleString("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const brief = (number) => compact.format(number < 10 ? Math.round(number * 10) / 10 : Math.round(number));

function span(ms) {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 1) return `${ms} ms`;
  if (seconds < 10) return `${(Math.floor(ms / 100) / 10).toFixed(1)} s`;
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} days`;
}

const CAUSES = {
  ready: "Ready",
  key: "Behind its key",
  delay: "Delayed",
  backoff: "Backing off",
  limit: "At a limit",
  rate: "Rate limited",
  pause: "Paused",
  breaker: "Breaker open",
};

// Each tone has a shape of its own, in the style sheet, and always comes with a word.
const WORKER_TONES = { starting: "wait", idle: "rest", busy: "work", stuck: "bad", retiring: "wait" };
const badge = (tone, word) => styled(`badge ${tone}`, word);

function standing(pool) {
  if (pool.state === "closed") return [pool.concern === "trouble" ? "bad" : "rest", "closed"];
  if (pool.concern === "trouble") return ["bad", pool.state === "open" ? "in trouble" : pool.state];
  if (pool.concern === "pressure") return ["wait", pool.state === "open" ? "under pressure" : pool.state];
  return ["good", pool.state];
}

// Charts

const level = (field) => (samples, index) => samples[index].stats[field];

// Per second, over up to three samples. Totals that go back belong to a server that has restarted.
const rate = (field) => (samples, index) => {
  const follows = (at) =>
    at > 0 && samples[at].time - samples[at - 1].time < GAP && samples[at].stats[field] >= samples[at - 1].stats[field];
  let from = index;
  while (index - from < 3 && follows(from)) from -= 1;
  const [first, last] = [samples[from], samples[index]];
  return last.time > first.time ? ((last.stats[field] - first.stats[field]) * 1000) / (last.time - first.time) : null;
};

// A title, a tone, the solid line and the dashed one.
const CHARTS = [
  ["Throughput", "work", ["succeeded/s", rate("succeeded")], ["accepted/s", rate("accepted")]],
  ["Failures", "bad", ["failed/s", rate("failed")], ["refused/s", rate("refused")]],
  ["Waiting", "wait", ["jobs", level("waiting")], ["senders", level("senders_waiting")]],
  ["Workers", "good", ["busy", level("busy")], ["in all", level("workers")]],
];

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return [1, 1.5, 2, 3, 4, 5, 6, 8, 10].map((step) => step * unit).find((top) => top >= value);
}

// Splits a line wherever the page was not looking.
function stretches(samples, values) {
  const all = [];
  samples.forEach(({ time }, index) => {
    if (values[index] === null) return;
    if (index === 0 || values[index - 1] === null || time - samples[index - 1].time >= GAP) all.push([]);
    all.at(-1).push([time, values[index]]);
  });
  return all;
}

function chart(samples, [title, tone, ...lines]) {
  const series = lines.map(([, read]) => samples.map((_, index) => read(samples, index)));
  const top = roundUp(Math.max(...series.flat()));
  const end = samples.at(-1).time;
  const width = Math.min(HISTORY, Math.max(30_000, end - samples[0].time));
  const x = (time) => (100 - ((end - time) / width) * 100).toFixed(2);
  const y = (value) => (100 - (value / top) * 100).toFixed(2);
  const trace = (points) => `M${points.map(([time, value]) => `${x(time)} ${y(value)}`).join("L")}`;
  const area = (points) => `${trace(points)}V100H${x(points[0][0])}Z`;
  const [solid, dashed] = series.map((values) => stretches(samples, values));
  const now = series.map((values) => (values.at(-1) === null ? "–" : brief(values.at(-1))));
  const label = `${title} over the last ${span(width)}: at most ${brief(Math.max(...series[0]))} ${lines[0][0]}`;
  return html(
    "figure",
    { class: `chart ${tone}` },
    html(
      "figcaption",
      {},
      html("h3", {}, title),
      styled("figure solid", html("b", {}, now[0]), " ", lines[0][0]),
      styled("figure dashed", html("b", {}, now[1]), " ", lines[1][0]),
    ),
    styled("scale", brief(top)),
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
      svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
      svg("path", { class: "area", d: solid.map(area).join("") }),
      svg("path", { class: "dashed", d: dashed.map(trace).join("") }),
      svg("path", { class: "solid", d: solid.map(trace).join("") }),
    ),
    styled("axis", styled(null, `${span(width)} ago`), styled(null, "now")),
  );
}

// Panels

function panel(style, title, note, ...content) {
  const heading = html("h3", {}, title, note && styled("note", note));
  return html("section", { class: `panel ${style}` }, heading, content);
}

const nothing = (words) => html("p", { class: "empty" }, words);

function bar(share) {
  const width = `${Math.min(100, share * 100).toFixed(1)}%`;
  return svg("svg", { class: "bar", "aria-hidden": "true" }, svg("rect", { width, height: "100%", rx: 3 }));
}

// Each column is a heading and a class. On a phone, a cell shows its heading from `data-label`.
function table(columns, rows) {
  const head = columns.map(([name, style]) => html("th", { scope: "col", class: style }, name));
  const cell = (content, index) => html("td", { class: columns[index][1], "data-label": columns[index][0] }, content);
  const body = rows.map((cells) => html("tr", {}, cells.map(cell)));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}

const details = (...parts) => styled("details", parts.filter(Boolean).map((part) => [" ", isolated(part)]));

function jobName(job, ...more) {
  const attempt = job.attempt > 1 && `attempt ${job.attempt}`;
  const number = job.number > 0 && `#${job.number}`;
  return [html("code", { title: job.type }, job.short_type), details(job.id ?? number, job.tenant, attempt, ...more)];
}

function workerRow({ id, state, thread, mailbox, restarts, job, interrupted }) {
  const progress = job?.progress > 0 && styled("progress", bar(job.progress), `${Math.round(job.progress * 100)}%`);
  return [
    String(id),
    badge(WORKER_TONES[state], state),
    job && [jobName(job), interrupted && badge("bad", interrupted), progress],
    job && span(job.ran_ms),
    count(mailbox),
    count(restarts),
    thread && isolated(thread),
  ];
}

function workers({ workers, stats }) {
  const isWhole = workers.length >= stats.workers;
  const note = `${count(stats.busy)} busy, ${count(stats.idle)} idle, ${count(stats.stuck)} stuck`;
  const columns = [
    ["Worker", "id"],
    ["State", "state"],
    ["Job", "job"],
    ["Running", "number time"],
    ["Mailbox", "number minor"],
    ["Restarts", "number minor"],
    ["Thread", "thread minor"],
  ];
  // A whole list keeps its order, so that rows do not jump about.
  const rows = (isWhole ? [...workers].sort((a, b) => a.id - b.id) : workers).map(workerRow);
  const scroller = { class: "scroller", tabindex: rows.length > 12 ? 0 : null, role: "group", "aria-label": "Workers" };
  return panel(
    "workers",
    "Workers",
    isWhole ? note : `${note}; these are the ${rows.length} with the longest jobs`,
    rows.length > 0 ? html("div", scroller, table(columns, rows)) : nothing("There is no worker."),
  );
}

function waiting({ waiting, stats }) {
  const most = Math.max(...waiting.map((group) => group.jobs));
  const rows = waiting.map(({ cause, jobs, oldest_ms }) => [
    CAUSES[cause],
    bar(jobs / most),
    count(jobs),
    oldest_ms === null ? "–" : span(oldest_ms),
  ]);
  if (stats.senders_waiting > 0) rows.push(["Senders in line", null, count(stats.senders_waiting), "–"]);
  const columns = [["Cause", "name"], ["Share", "share"], ["Jobs", "number"], ["Oldest", "number"]];
  const note = Number.isSafeInteger(stats.capacity) && `capacity ${count(stats.capacity)}`;
  return panel("waiting", "Why jobs wait", note, rows.length > 0 ? table(columns, rows) : nothing("No job waits."));
}

function busiest(style, title, kind, list, all) {
  const most = Math.max(1, ...list.map((one) => one.waiting + one.running));
  const rows = list.map(({ name, waiting, running }) => [
    name === null ? html("i", {}, "unnamed") : isolated(name),
    bar((waiting + running) / most),
    count(waiting),
    count(running),
  ]);
  const columns = [[kind, "name"], ["Share", "share"], ["Waiting", "number"], ["Running", "number"]];
  const note = all > rows.length && `the busiest of ${count(all)}`;
  return rows.length > 0 && panel(style, title, note, table(columns, rows));
}

function incidents(style, title, note, items) {
  const item = ([ago, subject, reason]) =>
    html("li", {}, styled("ago", `${span(ago)} ago`), styled("subject", subject), styled("reason", isolated(reason)));
  const scroller = { class: "scroller", tabindex: items.length > 3 ? 0 : null, role: "group", "aria-label": title };
  const list = items.length > 0 ? html("div", scroller, html("ol", {}, items.map(item))) : nothing("None.");
  return panel(`incidents ${style}`, title, note, list);
}

function incident({ ago_ms, worker, job, reason }) {
  const where = worker !== null && `worker ${worker}`;
  return [ago_ms, job ? jobName(job, where) : where, reason];
}

// Sections

function section(id, name, [tone, word], totals, ...content) {
  const figures = totals.map(([label, value]) => styled(null, html("b", {}, count(value)), ` ${label}`));
  const summary = html("summary", {}, html("h2", {}, isolated(name)), badge(tone, word), styled("totals", figures));
  return html("details", { id, open: "" }, summary, content);
}

function diagnosis(tone, sentence) {
  const parts = sentence.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));
  return html("p", { class: `diagnosis ${tone}` }, parts);
}

function poolSection(pool, index) {
  const { stats } = pool;
  const totals = stats ? ["succeeded", "failed", "refused", "retries"].map((field) => [field, stats[field]]) : [];
  return section(
    `pool-${index}`,
    pool.name,
    standing(pool),
    totals,
    diagnosis(standing(pool)[0], pool.diagnosis),
    stats && [
      html("div", { class: "charts" }, CHARTS.map((kind) => chart(seen.histories[index], kind))),
      html(
        "div",
        { class: "columns" },
        html(
          "div",
          {},
          workers(pool),
          html(
            "div",
            { class: "pair" },
            incidents("crashes", "Last crashes", `${count(stats.restarts)} restarts`, pool.crashes.map(incident)),
            incidents("letters", "Last dead letters", `${count(stats.dead_letters)} in all`, pool.dead_letters.map(incident)),
          ),
        ),
        html(
          "div",
          {},
          waiting(pool),
          busiest("tenants", "Tenants", "Tenant", pool.tenants, stats.tenants),
          busiest("categories", "Categories", "Category", pool.categories, 0),
        ),
      ),
    ],
  );
}

const queueStanding = (queue) => (queue.error ? ["bad", "unreadable"] : ["good", "queue"]);

function queueSection(queue, index) {
  const frame = (...content) => section(`queue-${index}`, queue.name, queueStanding(queue), [], content);
  if (queue.error) return frame(diagnosis("bad", `The queue cannot be read: ${queue.error}`));
  const figures = [
    ["Ready", count(queue.ready)],
    ["Running or backing off", count(queue.active)],
    ["Delayed", count(queue.delayed)],
    ["Dead", count(queue.dead)],
    ["Oldest job", queue.oldest_ms === null ? "–" : span(queue.oldest_ms)],
  ];
  const figure = ([name, value]) => html("div", { class: "panel" }, html("dt", {}, name), html("dd", {}, value));
  const letter = ({ ago_ms, sequence, failure, reason, deliveries, id, tenant }) => [
    ago_ms,
    [html("code", {}, failure), details(`#${sequence}`, id, tenant, `delivery ${deliveries}`)],
    reason ?? "The reason may quote the job, so it is not shown.",
  ];
  return frame(
    html("dl", { class: "counts" }, figures.map(figure)),
    incidents("letters", "Last dead letters", `${count(queue.dead)} in all`, queue.dead_letters.map(letter)),
  );
}

// The page

const part = (id) => document.getElementById(id);

function drawSections() {
  const sections = [...seen.pools.map(poolSection), ...seen.queues.map(queueSection)];
  patch(part("main"), sections.length > 0 ? sections : [nothing("No pool has been added to this dashboard.")]);
  const entry = (id, name, [tone, word]) => html("a", { href: `#${id}` }, isolated(name), " ", badge(tone, word));
  const entries = [
    ...seen.pools.map((pool, index) => entry(`pool-${index}`, pool.name, standing(pool))),
    ...seen.queues.map((queue, index) => entry(`queue-${index}`, queue.name, queueStanding(queue))),
  ];
  patch(part("index"), entries.length > 1 ? entries : []);
}

function draw() {
  if (seen.pools && !seen.frozen) drawSections();
  const [tone, word] = seen.fault ? ["bad", "Offline"] : seen.frozen ? ["wait", "Frozen"] : ["good", "Live"];
  patch(part("link"), [badge(tone, word)]);
  const since = seen.at ? ` What you see is from ${seen.at.toLocaleTimeString()}.` : "";
  patch(part("alert"), seen.fault ? [new Text(`${seen.fault}${since} This page keeps trying.`)] : []);
  document.body.classList.toggle("stale", seen.fault !== null);
  const inTrouble = seen.pools?.some((pool) => pool.concern === "trouble");
  document.title = seen.fault ? "Offline · Pools" : inTrouble ? "In trouble · Pools" : "Pools";
}

async function ask(list) {
  const response = await fetch(`?json=${list}`, { signal: AbortSignal.timeout(PATIENCE) }).catch(() => null);
  if (!response) throw new Error("The server does not answer.");
  if (!response.ok) throw new Error(`The server answers with status ${response.status}.`);
  const data = await response.json().catch(() => null);
  if (!Array.isArray(data?.[list])) throw new Error("The server answers with something other than pools.");
  return data;
}

async function readPools() {
  try {
    const { pools, time_ms: time } = await ask("pools");
    seen.histories = pools.map(({ name, stats }, index) => {
      const earlier = seen.pools?.[index]?.name === name ? seen.histories[index] : [];
      const kept = earlier.filter((sample) => sample.time < time && time - sample.time <= HISTORY);
      return stats ? [...kept, { time, stats }] : [];
    });
    Object.assign(seen, { pools, fault: null, at: seen.frozen ? seen.at : new Date() });
  } catch (error) {
    seen.fault = error.message;
  }
  draw();
}

// Apart from the pools, so that a slow broker does not hold them up.
async function readQueues() {
  try {
    seen.queues = (await ask("queues")).queues;
  } catch {
    seen.queues = seen.queues.map(({ name }) => ({ name, error: "the server does not answer" }));
  }
  if (seen.pools) draw();
}

// A page that nobody can see asks nothing.
async function repeat(read, pause) {
  for (;;) {
    while (document.hidden) {
      await new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true }));
    }
    await read().catch(reportError);
    await new Promise((due) => setTimeout(due, pause));
  }
}

part("freeze").addEventListener("click", () => {
  seen.frozen = !seen.frozen;
  part("freeze").setAttribute("aria-pressed", seen.frozen);
  draw();
});

repeat(readPools, POOLS_EVERY);
repeat(readQueues, QUEUES_EVERY);
