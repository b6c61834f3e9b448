const element = id => document.getElementById(id);
const {store, pairs, criteria, first} = JSON.parse(element("data").textContent);
const WORDS = {a: "A is better", b: "B is better", tie: "a tie"};

// ---- What the browser keeps

let voters = {};  // by id, each with a name and its votes by pair
let me;  // the id of this tab's voter, once a name is typed
let at = first;  // the pair on the screen, or one past the last
let shown;

function stored(key) {
  try { return JSON.parse(localStorage.getItem(key)); } catch { return null; }
}

// Every change starts from the storage, since another tab may have voted.
function update(change) {
  Object.assign(voters, stored(`${store}-voters`));
  change();
  try {
    localStorage.setItem(`${store}-voters`, JSON.stringify(voters));
    localStorage.setItem(`${store}-last`, JSON.stringify(me ?? null));
  } catch {
    element("warning").textContent = "This browser will not keep your votes, so save them before you leave.";
  }
  show();
}

const voteOn = pair => voters[me]?.votes[pair?.id]?.vote;
const numVotes = () => pairs.filter(pair => voteOn(pair) in WORDS).length;

function goToOpenPair(from) {
  const open = [...pairs.keys()].filter(index => !(voteOn(pairs[index]) in WORDS));
  at = open.find(index => index >= from) ?? open.find(index => index >= first) ?? pairs.length;
}

// The last column tells a row that was later corrected from one that is only saved again.
function sheet() {
  const {name, votes} = voters[me] ?? {votes: {}};
  const rows = Object.entries(votes).map(([id, {vote, time}]) => [id, vote, name, time, vote]);
  return [["id", "vote", "voter", "time", "as saved"], ...rows].map(row => row.join(",") + "\r\n").join("");
}

// ---- What is shown

function turn({role, content}) {
  const [box, label, text] = ["div", "small", "div"].map(tag => document.createElement(tag));
  Object.assign(label, {textContent: role});
  Object.assign(text, {textContent: content, className: "text", dir: "auto"});
  Object.assign(box, {className: "turn"}).append(label, text);
  return box;
}

function tell(text) { element("last").textContent = text; }

function show() {
  const pair = pairs[at];
  element("count").textContent = `${numVotes()} of ${pairs.length} votes`;
  Object.assign(element("place"), {max: pairs.length, value: pair ? at + 1 : ""});
  element("voter").value = voters[me]?.name ?? "";
  element("copy").value = sheet();
  element("pair").hidden = !pair;
  element("done").hidden = !!pair;
  for (const id of [...Object.keys(WORDS), "clear"]) {
    Object.assign(element(id), {disabled: !(pair && me), ariaPressed: voteOn(pair) === id});
  }
  element("save").disabled = !me;
  if (!me) tell("Type your name above, and press Enter, before you vote.");
  if (pair && pair !== shown) {
    element("prompt").replaceChildren(...pair.turns.map(turn));
    element("text-a").textContent = pair.a;
    element("text-b").textContent = pair.b;
    scrollTo(0, 0);
  }
  shown = pair;
}

// ---- What the voter does

function cast(vote) {
  tell(`Your vote on pair ${at + 1}${vote in WORDS ? `: ${WORDS[vote]}` : " is cleared"}.`);
  update(() => {
    voters[me].votes[shown.id] = {vote, time: new Date().toISOString()};
    if (vote in WORDS) goToOpenPair(at + 1);
  });
}

function goTo(index) {
  at = Math.min(Math.max(Math.round(index) || 0, 0), pairs.length);
  show();
}

function save() {
  update(() => {});
  const link = document.createElement("a");
  const time = new Date().toISOString().replace(/\D/g, "").slice(0, 14);
  link.href = URL.createObjectURL(new Blob([sheet()], {type: "text/csv"}));
  link.download = `votes-${voters[me].name.replaceAll(" ", "-")}-${time}.csv`;
  link.click();
  tell(`Saved ${numVotes()} votes. Move the file from your downloads to this ballot's folder, and run compare again.`);
}

// A name only chooses whose votes are shown. It never moves any.
function nameVoter() {
  const name = element("voter").value.normalize("NFKC").toLowerCase().match(/[\p{L}\p{M}\p{N}]+/gu)?.join(" ");
  update(() => {
    if (!name) return;
    me = Object.keys(voters).find(id => voters[id].name === name) ?? `#${name}`;
    voters[me] ??= {name, votes: {}};
    goToOpenPair(first);
    tell(`You are voting as ${name}. The next person types their own name.`);
  });
}

const ACTIONS = {clear: () => cast("undone"), back: () => goTo(at - 1), next: () => goTo(at + 1), save};
for (const vote in WORDS) ACTIONS[vote] = () => cast(vote);
const KEYS = {a: "a", b: "b", t: "tie", c: "clear", s: "save", arrowleft: "back", u: "back", arrowright: "next"};
let lastPress = -Infinity;

function onClick(event) {
  if (event.detail) {  // by a mouse or a finger
    event.target.blur();  // or Space would press the button again
    const isDouble = event.detail > 1 || event.timeStamp - lastPress < 300;
    lastPress = event.timeStamp;
    if (isDouble) return;
  }
  ACTIONS[event.target.id]();
}

function onKey(event) {
  if (event.target.matches("input, textarea")) {
    if (event.key === "Enter") event.target.blur();
  } else if (event.repeat) {
    if (event.target.matches("button")) event.preventDefault();  // a held Enter
  } else if (!(event.ctrlKey || event.metaKey || event.altKey)) {
    element(KEYS[event.key.toLowerCase()])?.click();
  }
}

// Chromium silently drops all that a page stores, if the page opens localStorage before the browser has registered it.
// IndexedDB answers only after that. The timer is for a browser in which it never answers.
async function start() {
  const timer = new Promise(resolve => setTimeout(resolve, 5000));
  try { await Promise.race([indexedDB.databases(), timer]); } catch {}
  Object.assign(element("criteria"), {textContent: `Better means: ${criteria}`, hidden: !criteria});
  update(() => {
    const nameless = Object.entries(stored(store) || {}).filter(([, vote]) => vote);  // from a page that had no voters
    const votes = Object.fromEntries(nameless.map(([id, vote]) => [id, {vote, time: ""}]));
    if (nameless.length && !Object.keys(voters).length) voters[me = "#unnamed"] = {name: "unnamed", votes};
    if (stored(`${store}-last`) in voters) me = stored(`${store}-last`);
    goToOpenPair(first);
  });
  for (const id in ACTIONS) element(id).onclick = onClick;
  element("voter").onchange = nameVoter;
  element("place").onchange = event => goTo(event.target.value - 1);
  if (!me) element("voter").focus();
  document.onkeydown = onKey;
  window.onstorage = () => {
    Object.assign(voters, stored(`${store}-voters`));
    show();
  };
}
start();
