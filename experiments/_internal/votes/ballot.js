const element = id => document.getElementById(id);
const {store, pairs, criteria, counted} = JSON.parse(element("data").textContent);
const WORDS = {a: "A is better", b: "B is better", tie: "a tie"};

// ---- What the browser keeps. It covers all of this folder's ballots, so a later save still has the earlier votes.

let voters = {};  // by id, each with a name, whether it has saved, and its votes by pair
let me;  // the id of this tab's voter
let shown;  // the pair on the screen

function stored(key) {
  try { return JSON.parse(localStorage.getItem(key)); } catch { return null; }
}

function addVoter(name) {
  const id = Math.random().toString(36).slice(2, 8);
  voters[id] = {name: name || `voter ${id}`, hasSaved: false, votes: {}};
  return id;
}

// Every change starts from the storage, since another tab may have voted.
function update(change) {
  Object.assign(voters, stored(`${store}-voters`));
  change();
  try {
    localStorage.setItem(`${store}-voters`, JSON.stringify(voters));
    localStorage.setItem(`${store}-last`, JSON.stringify(me));
  } catch {
    element("warning").textContent = "This browser will not keep your votes, so save them before you leave.";
  }
  show();
}

function firstVoter() {
  const nameless = Object.entries(stored(store) || {}).filter(([, vote]) => vote);  // from a page that had no voters
  const id = addVoter(nameless.length ? "unnamed" : "");
  for (const [pair, vote] of nameless) voters[id].votes[pair] = {vote, time: ""};
  return id;
}

const hasVote = id => voters[me].votes[id]?.vote in WORDS;
const numVotes = () => Object.keys(voters[me].votes).filter(hasVote).length;

function sheet() {
  const {name, votes} = voters[me];
  const rows = Object.entries(votes).map(([id, {vote, time}]) => [id, vote, name, time]);
  return [["id", "vote", "voter", "time"], ...rows].map(row => row.join(",") + "\r\n").join("");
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
  const pair = pairs.find(pair => !hasVote(pair.id));
  const count = pairs.filter(pair => hasVote(pair.id)).length;
  const earlier = [];
  if (counted) earlier.push(`${counted} votes on earlier ballots have been read, and are kept.`);
  if (numVotes() > count) earlier.push(`Save also writes your ${numVotes() - count} votes on other ballots.`);
  element("count").textContent = `${count} of ${pairs.length} votes`;
  element("earlier").textContent = earlier.join(" ");
  Object.assign(element("progress"), {max: pairs.length, value: count});
  element("voter").value = voters[me].name;
  element("copy").value = sheet();
  element("pair").hidden = !pair;
  element("done").hidden = !!pair;
  for (const id in WORDS) element(id).disabled = !pair;
  element("undo").disabled = !count;
  element("save").disabled = false;
  if (pair && pair !== shown) {
    element("prompt").replaceChildren(...pair.turns.map(turn));
    element("text-a").textContent = pair.a;
    element("text-b").textContent = pair.b;
    scrollTo(0, 0);
  }
  shown = pair;
}

// ---- What the voter does

function cast(pair, vote) {
  update(() => { voters[me].votes[pair.id] = {vote, time: new Date().toISOString()}; });
  const number = pairs.indexOf(pair) + 1;
  tell(vote in WORDS ? `Your vote on pair ${number}: ${WORDS[vote]}.` : `Your vote on pair ${number} is undone.`);
}

function save() {
  update(() => { voters[me].hasSaved = true; });
  const link = document.createElement("a");
  const time = new Date().toISOString().replace(/\D/g, "").slice(0, 14);
  link.href = URL.createObjectURL(new Blob([sheet()], {type: "text/csv"}));
  link.download = `votes-${voters[me].name.replaceAll(" ", "-")}-${time}.csv`;
  link.click();
  tell(`Saved ${numVotes()} votes to your downloads, as ${link.download}.`);
}

// A name that has been saved is never changed, or its votes would count once under each name.
function nameVoter() {
  const name = element("voter").value.toLowerCase().match(/[\p{L}\p{N}]+/gu)?.join(" ") || voters[me].name;
  update(() => {
    const known = Object.keys(voters).find(id => voters[id].name === name);
    if (known || voters[me].hasSaved) me = known || addVoter(name);
    else voters[me].name = name;
  });
  tell(`You are voting as ${name}. To go back to another voter, type that name.`);
}

function newVoter() {
  const before = voters[me].name;
  update(() => { me = addVoter(); });
  element("voter").select();
  tell(`Type your name. The votes of ${before} are kept under that name.`);
}

const ACTIONS = {
  a: () => cast(shown, "a"),
  b: () => cast(shown, "b"),
  tie: () => cast(shown, "tie"),
  undo: () => cast(pairs.findLast(pair => hasVote(pair.id)), "undone"),
  save,
  "new-voter": newVoter,
};
const KEYS = {a: "a", arrowleft: "a", b: "b", arrowright: "b", t: "tie", u: "undo", backspace: "undo", s: "save"};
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
    const last = stored(`${store}-last`);
    me = last in voters ? last : firstVoter();
  });
  for (const id in ACTIONS) element(id).onclick = onClick;
  element("voter").onchange = nameVoter;
  document.onkeydown = onKey;
  window.onstorage = () => {
    Object.assign(voters, stored(`${store}-voters`));
    show();
  };
}
start();
