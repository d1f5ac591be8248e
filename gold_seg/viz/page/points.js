const data = JSON.parse(document.getElementById("data").textContent);
const part = (id) => document.getElementById(id);
const STORE = `gold-seg spot check ${data.comparison}`;
// How many of the frame's pixels the magnified view spans.
const SPANS = [80, 32, 128];
// In milliseconds. What comes sooner after a point appears is the end of a double click, and no answer to it.
const GLANCE = 250;
const names = data.classes.map((each) => each.name), search = part("search");
// The `author` tells this browser's files from a colleague's, and the `revision` its later files from earlier ones.
let state = { author: Math.random().toString(36).slice(2, 8), revision: 0, answers: {}, part: 1, parts: 1 };
let points = [], place = 0, zoom = 0, turn = 0, unsaved = false;

const isAnswered = (point) => point.id in state.answers;

function recall() {
  try {
    state = { ...state, ...JSON.parse(localStorage.getItem(STORE)) };
  } catch {
    part("unstored").hidden = false;
  }
}

function store() {
  try {
    localStorage.setItem(STORE, JSON.stringify(state));
  } catch {
    part("unstored").hidden = false;
  }
}

function answer(name) {
  if (!part("question").dataset.point) return;
  state.answers[points[place].id] = name;
  state.revision += 1;
  unsaved = part("saved").hidden = true;
  store();
  const open = [points.findIndex((each, at) => at > place && !isAnswered(each)), points.findIndex((each) => !isAnswered(each))];
  go(open.find((at) => at >= 0) ?? place);
}

function save() {
  // Answers of an earlier round may not have been saved yet.
  const answers = Object.fromEntries(data.asked.filter((id) => id in state.answers).map((id) => [id, state.answers[id]]));
  const { author, revision } = state, count = Object.keys(answers).length;
  const download = `answers-${data.comparison}-round${data.round}-${author}-${revision}.json`;
  part("saved").hidden = unsaved = false;
  if (!count) return part("saved").replaceChildren("There is no answer to save yet.");
  const content = JSON.stringify({ format: data.format, author, revision, answers }, null, 1);
  html("a", { href: URL.createObjectURL(new Blob([content], { type: "application/json" })), download }).click();
  part("saved").replaceChildren(
    `Saved ${count} answers among your downloads, as ${download}. Send that file back, or run this in the comparison's folder:`,
    html("code", {}, `gold-seg compare --answers "answers-${data.comparison}-*.json" --work-dir .`),
  );
}

function picture(address) {
  const image = Object.assign(new Image(), { src: address });
  return image.decode().then(() => image);
}

function ring(pen, x, y, radius) {
  for (const [colour, width] of [["#000", radius / 4], ["#ffe600", radius / 9]]) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      pen.moveTo(x + dx * radius * 0.4, y + dy * radius * 0.4);
      pen.lineTo(x + dx * radius * 1.5, y + dy * radius * 1.5);
    }
    pen.stroke();
  }
}

async function paint(point) {
  const frame = data.frames[point.picture];
  const [all, crop] = await Promise.all([picture(frame.address), picture(point.crop)]);
  if (point !== points[place]) return;
  const wide = part("frame"), scale = 960 / Math.max(frame.width, frame.height);
  Object.assign(wide, { width: frame.width * scale, height: frame.height * scale });
  wide.getContext("2d").drawImage(all, 0, 0, wide.width, wide.height);
  ring(wide.getContext("2d"), (point.x + 0.5) * scale, (point.y + 0.5) * scale, 14);
  const pen = part("magnified").getContext("2d"), side = pen.canvas.width, times = side / SPANS[zoom];
  const [left, top] = [point.left - point.x, point.top - point.y].map((offset) => side / 2 + (offset - 0.5) * times);
  pen.clearRect(0, 0, side, side);
  pen.drawImage(crop, left, top, crop.width * times, crop.height * times);
  ring(pen, side / 2, side / 2, 24);
}

function listen(point) {
  if (point) part("question").dataset.point = point.id;
  else delete part("question").dataset.point;
  for (const button of [...buttons, part("unknown")]) button.disabled = !point;
}

async function go(to) {
  place = Math.min(Math.max(to, 0), points.length - 1);
  const point = points[place], own = ++turn;
  listen(null);
  search.value = "";
  filter();
  describe();
  await paint(point);
  setTimeout(() => own === turn && listen(point), GLANCE);
}

function describe() {
  const point = points[place], count = points.filter(isAnswered).length;
  const told = (each) => (isAnswered(each) ? state.answers[each.id] ?? "can't tell" : "not answered");
  Object.assign(part("progress"), { max: points.length, value: count });
  part("count").textContent = `${count} of ${points.length} answered`;
  part("given").textContent = `Point ${place + 1}: ${told(point)}`;
  part("name").textContent = point.frame;
  part("done").hidden = count < points.length;
  [...buttons, part("unknown")].forEach((button, id) => {
    button.setAttribute("aria-pressed", state.answers[point.id] === (names[id] ?? null));
  });
  [...part("overview").children].forEach((button, at) => {
    Object.assign(button, { title: told(points[at]), className: isAnswered(points[at]) ? "answered" : "" });
    button.setAttribute("aria-current", at === place);
  });
}

function start() {
  state.parts = Math.min(Math.max(Math.round(state.parts) || 1, 1), data.points.length);
  state.part = Math.min(Math.max(Math.round(state.part) || 1, 1), state.parts);
  for (const id of ["part", "parts"]) part(id).value = state[id];
  points = data.points.filter((_, at) => at % state.parts === state.part - 1);
  part("overview").replaceChildren(...points.map((_, at) => Object.assign(html("button", {}, at + 1), { onclick: () => go(at) })));
  go(points.findIndex((each) => !isAnswered(each)));
}

// The classes that a text may mean, best first: by its name or another word for it, and then by a part of those.
function matches(text) {
  const ranks = data.classes.map(({ name, words }) => {
    const own = name.toLowerCase();
    const tests = [own === text, words.includes(text), own.startsWith(text), own.includes(text), words.some((each) => each.startsWith(text))];
    return tests.indexOf(true);
  });
  return [...names.keys()].filter((id) => ranks[id] >= 0).sort((one, other) => ranks[one] - ranks[other]);
}

// Hides the classes that the search leaves out, and returns its best match.
function filter() {
  const text = search.value.trim().toLowerCase(), found = matches(text), best = text ? found[0] : undefined;
  buttons.forEach((button, id) => Object.assign(button, { hidden: !found.includes(id), className: id === best ? "match" : "" }));
  explain(best);
  if (!found.length) part("meaning").textContent = "No class goes by that word. Esc shows them all again.";
  return best;
}

function explain(id) {
  part("meaning").textContent = id === undefined ? "" : [names[id], data.classes[id].text].filter(Boolean).join(": ");
}

const buttons = data.classes.map(({ name, colour }, id) => {
  const own = name.toLowerCase(), starts = [1, 2, 3].map((length) => own.slice(0, length));
  const hint = [...starts, own.split(" ").at(-1)].find((text) => matches(text.trim())[0] === id);
  const button = html("button", {}, marker("swatch", `rgb(${colour})`), html("span", {}, name), ...(hint?.length < 7 ? [html("kbd", {}, `${hint} ⏎`)] : []));
  button.onclick = (event) => event.detail > 1 || answer(name);
  button.onmouseenter = button.onfocus = () => explain(id);
  return button;
});

// A letter only ever goes to the search, so that typing a name answers one point, and no others.
function actionOf(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey) return { s: save, z: () => go(place - 1) }[key];
  if (event.altKey || event.target.type === "number") return undefined;
  if (search.value) return { enter: () => { if (filter() !== undefined) answer(names[filter()]); }, escape: () => go(place) }[key];
  const moves = { arrowleft: -1, backspace: -1, arrowright: 1 };
  if (key in moves) return () => go(place + moves[key]);
  return { " ": () => answer(null), "+": part("zoom").onclick, "/": () => search.focus() }[key];
}

part("choices").append(...buttons);
part("glossary").hidden = !data.classes.some((each) => each.text);
part("glossary").querySelector("table").append(...data.classes.map(({ name, text }) => html("tr", {}, html("th", {}, name), html("td", {}, text))));
part("unknown").onclick = (event) => event.detail > 1 || answer(null);
part("back").onclick = () => go(place - 1);
part("forward").onclick = () => go(place + 1);
part("save").onclick = save;
part("zoom").onclick = () => { zoom = (zoom + 1) % SPANS.length; paint(points[place]); };
search.oninput = filter;
part("part").onchange = part("parts").onchange = () => {
  Object.assign(state, { part: Number(part("part").value), parts: Math.max(part("parts").value, part("part").value) });
  start();
  store();
};
document.addEventListener("keydown", (event) => {
  const action = actionOf(event), typed = event.key.length === 1 && !event.ctrlKey && !event.metaKey;
  if (action) event.preventDefault();
  if (action && (!event.repeat || event.key.startsWith("Arrow"))) action();
  if (!action && typed && (event.target.type !== "number" || /\D/.test(event.key))) search.focus({ preventScroll: true });
});
// Some browsers press the focused button when Space comes up.
document.addEventListener("keyup", (event) => event.key === " " && event.preventDefault());
// Otherwise Enter would press a class's button again, for the next point.
document.addEventListener("click", (event) => event.target.closest("button")?.blur());
// A second tab must not overwrite this one's answers.
window.addEventListener("storage", () => { recall(); describe(); });
window.addEventListener("beforeunload", (event) => unsaved && !part("unstored").hidden && event.preventDefault());
recall();
start();
