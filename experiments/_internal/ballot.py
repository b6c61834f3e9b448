"""Write a blind ballot, as one offline page and as a sheet. Neither tells which model wrote what."""

import csv
import json
from pathlib import Path

from experiments._internal.stages import Record, rl

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>Which response is better?</title>
<style>
* { box-sizing: border-box; }
body { font: 16px/1.45 system-ui, sans-serif; max-width: 1100px; margin: 0 auto; padding: 1em 1em 0; }
body { color: #222; background: #fff; overflow-wrap: anywhere; }
h1 { font-size: 1.3em; margin: 0; } h2, small { font-size: .85em; color: #555; margin: 0; display: block; }
progress, textarea { width: 100%; }
.text { white-space: pre-wrap; unicode-bidi: plaintext; } .text:empty::before { content: "(empty)"; color: #777; }
.turn { background: #f4f4f4; padding: .5em .8em; margin: .4em 0; border-radius: 6px; }
#sides { display: grid; grid-template-columns: repeat(auto-fit, minmax(260px, 1fr)); gap: .8em; margin: .8em 0; }
#sides section { border: 2px solid #0072b2; border-radius: 6px; padding: .5em .8em; }
nav { position: sticky; bottom: 0; background: #fff; padding: .6em 0; display: flex; flex-wrap: wrap; gap: .5em; }
button { font: inherit; min-height: 48px; flex: 1 1 28%; touch-action: manipulation; }
#undo, #save { flex-basis: 45%; } #warning { color: #b34700; } [hidden] { display: none !important; }
</style>
<h1>Which response is better?</h1>
<noscript>This page needs JavaScript. Open it in a browser, or fill in ballot.csv instead.</noscript>
<p><span id="count" role="status"></span> <span id="warning"></span><progress id="progress"></progress></p>
<main id="pair">
  <div id="prompt"></div>
  <div id="sides">
    <section><h2>Response A</h2><div class="text" id="text-a" dir="auto"></div></section>
    <section><h2>Response B</h2><div class="text" id="text-b" dir="auto"></div></section>
  </div>
</main>
<p id="done" hidden>That was the last pair. Save your votes, put the file in the folder that this ballot came from, and
run the same command again.</p>
<details><summary>If no file is saved</summary>Copy this into a file called votes.csv.
<textarea id="copy" rows="4" readonly aria-label="Your votes"></textarea></details>
<nav>
  <button id="a" disabled>A is better (A)</button>
  <button id="tie" disabled>Tie (T)</button>
  <button id="b" disabled>B is better (B)</button>
  <button id="undo" disabled>Undo (U)</button>
  <button id="save" disabled>Save votes (S)</button>
</nav>
<script type="application/json" id="data">BALLOT</script>
<script>
const element = id => document.getElementById(id);
const {store, pairs} = JSON.parse(element("data").textContent);
let votes = {};  // by id. Those of this folder's earlier ballots stay, so that a later save still has them

function remember(change) {
  try { Object.assign(votes, JSON.parse(localStorage.getItem(store))); } catch {}  // another tab may have voted
  change();
  try { localStorage.setItem(store, JSON.stringify(votes)); } catch {
    element("warning").textContent = "This browser will not keep your votes, so save them before you leave.";
  }
  show();
}

function current() { return pairs.find(pair => !votes[pair.id]); }

function sheet() {
  const rows = [["id", "vote"], ...Object.entries(votes).filter(row => row[1])];
  return rows.map(row => row.join(",") + "\\r\\n").join("");
}

function turn({role, content}) {
  const [box, label, text] = ["div", "small", "div"].map(tag => document.createElement(tag));
  Object.assign(label, {textContent: role});
  Object.assign(text, {textContent: content, className: "text", dir: "auto"});
  Object.assign(box, {className: "turn"}).append(label, text);
  return box;
}

function show() {
  const pair = current();
  const count = pairs.filter(pair => votes[pair.id]).length;
  element("count").textContent = `${count} of ${pairs.length} votes`;
  Object.assign(element("progress"), {max: pairs.length, value: count});
  element("copy").value = sheet();
  element("pair").hidden = !pair;
  element("done").hidden = !!pair;
  for (const id of ["a", "b", "tie"]) element(id).disabled = !pair;
  element("undo").disabled = !count;
  element("save").disabled = false;
  if (!pair) return;
  element("prompt").replaceChildren(...pair.turns.map(turn));
  element("text-a").textContent = pair.a;
  element("text-b").textContent = pair.b;
  scrollTo(0, 0);
}

for (const id of ["a", "b", "tie"]) element(id).onclick = () => {
  const shown = current();
  remember(() => { votes[shown.id] = id; });
};
element("undo").onclick = () => remember(() => { votes[pairs.filter(pair => votes[pair.id]).pop().id] = ""; });
element("save").onclick = () => {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([sheet()], {type: "text/csv"}));
  link.download = `votes-${new Date().toISOString().replace(/\\D/g, "").slice(0, 14)}.csv`;
  link.click();
};
const KEYS = {a: "a", arrowleft: "a", b: "b", arrowright: "b", t: "tie", u: "undo", backspace: "undo", s: "save"};
document.onkeydown = event => {
  const id = KEYS[event.key.toLowerCase()];
  if (id && !(event.repeat || event.ctrlKey || event.metaKey || event.altKey)) element(id).click();
};

// Chromium silently drops all that a page stores, if the page opens localStorage before the browser has registered it.
// IndexedDB answers only after that. The timer is for a browser in which it never answers.
async function start() {
  const timer = new Promise(resolve => setTimeout(resolve, 5000));
  try { await Promise.race([indexedDB.databases(), timer]); } catch {}
  remember(() => {});
}
start();
</script>
</html>
"""


def _turns(prompt: rl.Prompt) -> list[Record]:
    if isinstance(prompt, str):
        return [{"role": "prompt", "content": prompt}]
    calls = [json.dumps(turn["tool_calls"]) if turn.get("tool_calls") else "" for turn in prompt]
    return [{"role": turn["role"], "content": turn["content"] + call} for turn, call in zip(prompt, calls, strict=True)]


def _cell(text: str) -> str:
    """A spreadsheet would run what begins like a formula, and rewrite what reads as a number or a date."""
    return text if text.strip()[:1].isalpha() or not text.strip() else f"'{text}"


def write_ballot(folder: Path, pairs: list[Record], store: str) -> None:
    """`store` names the place in the browser that keeps the votes."""
    shown = [{"id": pair["id"], "turns": _turns(pair["prompt"]), "a": pair["a"], "b": pair["b"]} for pair in pairs]
    data = json.dumps({"store": f"signcert-{store}", "pairs": shown}).replace("<", "\\u003c")
    (folder / "ballot.html").write_text(_PAGE.replace("BALLOT", data), encoding="utf-8")

    with (folder / "ballot.csv").open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "prompt", "a", "b", "vote"])
        for pair in pairs:
            prompt = pair["prompt"]
            if not isinstance(prompt, str):
                prompt = "\n".join(f"{turn['role']}: {turn['content']}" for turn in _turns(prompt))
            writer.writerow([pair["id"], *map(_cell, (prompt, pair["a"], pair["b"])), ""])
