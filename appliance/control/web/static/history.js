// The rankings and the list of queries, which need [history].

import { get } from "./api.js";
import { button, byId, count, duration, element, moment, table } from "./dom.js";
import { explain } from "./explain.js";

const STEP = 25, MOST = 1000;
const RESULTS = ["blocked", "failed", "refused", "local", "cached", "forwarded", "limited", "invalid"];
const form = byId("search");
let wanted = { count: STEP }, nextSearch = 0;

function clientLink(client, hosts) {
  const link = button(hosts[client] ?? client, () => searchFor(client), "link");
  return hosts[client] ? [link, " ", element("span", "faint", client)] : [link];
}

function outcome(query) {
  const cause = query.list ? ` by ${query.list}` : query.pop ? ` from PoP ${query.pop}` : "";
  return `${query.result}${cause}${query.rcode === "NOERROR" ? "" : `, ${query.rcode ?? "no reply"}`}`;
}

function explainPast(query) {
  const [client, mask] = (query.client ?? "/0").split("/");
  const question = { name: query.name, type: query.type, client, group: query.group ?? "", past: mask ? "masked" : "whole" };
  explain(question, `At ${moment(query.time)} the result was ${outcome(query)}, over ${query.transport.toUpperCase()}. This is the answer now.`);
}

async function showQueries() {
  const asked = wanted, began = performance.now(), { queries = [], hosts, error, reading } = await get("queries", asked);
  if (asked !== wanted) return;
  if (reading) asked.reading = reading; // so that more rows and later refreshes take the text in the same sense
  nextSearch = began + 20 * (performance.now() - began); // a search of the whole history is not repeated all the time
  table("recent", queries, [
    ["Name", (row) => button(row.name, () => explainPast(row), "link")],
    ["Type", (row) => row.type],
    ["Client", (row) => [...(row.client ? clientLink(row.client, hosts) : []), row.group ? ` (${row.group})` : ""], "long"],
    ["Result", (row) => [element("b", `dot is-${row.result}`, "●"), outcome(row)], "long"],
    ["Time", (row) => moment(row.time), "short"],
    ["Took", (row) => duration(row.seconds), "number"],
  ]);
  const isSearch = asked.search || asked.result || asked.until;
  byId("recent-note").textContent = error ?? (queries.length ? "" : isSearch ? "No query matches." : "No queries yet.");
  byId("more").hidden = queries.length < asked.count || asked.count >= MOST;
}

function search() {
  const { search, result, until } = Object.fromEntries(new FormData(form));
  wanted = { search, result, until: until && new Date(until).getTime() + 60000, count: STEP };
  showQueries();
}

function searchFor(text) {
  form.reset();
  form.elements.search.value = text;
  form.scrollIntoView({ block: "center" });
  form.querySelector("button").focus({ preventScroll: true });
  search();
}

async function showRankings(span) {
  const top = await get("top", { span });
  for (const subject of ["clients", "names", "blocked"]) {
    const entries = top[subject] ?? [];
    const rows = entries.map(([text, queries]) => ({ text, queries, part: queries / entries[0][1] }));
    const link = ({ text }) => (subject === "clients" ? clientLink(text, top.hosts) : button(text, () => searchFor(text), "link"));
    table(`top-${subject}`, rows, [[subject, link], ["Queries", (row) => count(row.queries), "number"]]);
    byId(`top-${subject}`).parentElement.hidden = !rows.length;
  }
}

export async function showHistory(hasHistory, span) {
  byId("history").hidden = !hasHistory;
  byId("no-history").hidden = hasHistory;
  if (!hasHistory) {
    for (const each of document.querySelectorAll(".third")) each.hidden = true;
    return;
  }
  // The rows do not move under someone who is about to choose one.
  const isHeld = (matchMedia("(hover: hover)").matches && byId("recent").matches(":hover")) || byId("recent").querySelector(":focus-visible");
  if (!isHeld && !byId("explanation-dialog").open && performance.now() >= nextSearch) await showQueries();
  await showRankings(span);
}

form.elements.result.append(...RESULTS.map((each) => element("option", "", each)));
form.addEventListener("change", search);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  search();
});
byId("more").addEventListener("click", () => {
  wanted = { ...wanted, count: Math.min(4 * wanted.count, MOST) };
  showQueries();
});
