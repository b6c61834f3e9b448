"""The page and the ballot in Chromium, through ChromeDriver on loopback. .ci/run installs both, and lets none skip."""

import json
import os
import shutil
import subprocess
import time
import urllib.request

import pytest
from support import HUNG_AFTER, free_port, read_json, read_jsonl, wait_for, write_jsonl

from experiments import compare, report
from experiments._internal.votes.ballot import write_ballot
from experiments._internal.votes.ledger import Ledger

MARKUP = '</span><b id="planted">bold</b><script>document.title = "ran"</script>' + "w" * 150
LOOK = """return {
  title: document.title,
  text: document.body.innerText,
  planted: document.querySelectorAll("#planted, script").length,
  plots: [...document.images].map(image => [image.naturalWidth, image.getBoundingClientRect().width]),
  window: document.documentElement.clientWidth,
  table: Math.max(...[...document.querySelectorAll("table")].map(table => table.scrollWidth)),
  page: document.documentElement.scrollWidth,
}"""
# A busy Chromium loses this race now and then. Here a page that opens its storage unregistered always loses it.
LATE_REGISTRATION = """{
  const real = Object.getOwnPropertyDescriptor(window, "localStorage").get.bind(window);
  const databases = indexedDB.databases.bind(indexedDB);
  const cutOff = {getItem: () => null, setItem: () => {}};
  let registered = false, storage;
  indexedDB.databases = () => databases().then(() => { registered = true; });
  Object.defineProperty(window, "localStorage", {get: () => storage ??= registered ? real() : cutOff});
  window.setTimeout = () => {};  // or a slow machine would decide the test
}"""
BROWSER_FAULTS = {
    "late_registration": LATE_REGISTRATION,
    "no_indexeddb": "delete window.indexedDB",
    "silent_indexeddb": "indexedDB.databases = () => new Promise(() => {})",
}


def shown_count(browser):
    """The ballot's count of votes, once the page has started."""
    script = "return document.getElementById('count').textContent"
    return wait_for(lambda: browser("/execute/sync", {"script": script, "args": []}))


def sign_in(browser, name):
    script = "const box = document.getElementById('voter'); box.value = arguments[0]; box.onchange(); box.blur()"
    browser("/execute/sync", {"script": script, "args": [name]})


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    binary = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not (binary and shutil.which("chromedriver")) and not os.environ.get("SIGNCERT_TEST_BROWSER"):
        pytest.skip("needs Chromium and ChromeDriver on the PATH")
    port = free_port()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, body=None, method="POST"):
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}{path}", json.dumps(body or {}).encode(), method=method
        )
        with opener.open(request, timeout=HUNG_AFTER) as reply:
            return json.load(reply)["value"]

    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags = [f"--{name}" for name in [*flags.split(), "disable-sync", "host-resolver-rules=MAP * ~NOTFOUND"]]
    flags += [f"--user-data-dir={tmp_path_factory.mktemp('profile')}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    wishes = {"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"binary": binary, "args": flags}}}}
    with subprocess.Popen(["chromedriver", f"--port={port}"], stdout=subprocess.PIPE, text=True) as driver:
        try:
            while "successfully" not in driver.stdout.readline() and driver.poll() is None:
                time.sleep(0.01)
            session = "/session/" + ask("/session", wishes)["sessionId"]
            yield lambda path, body, method="POST": ask(session + path, body, method)
            ask(session, method="DELETE")
        finally:
            driver.terminate()


@pytest.fixture(scope="module")
def page(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    world.run("grpo_signcert", folder / "grpo", sample_every=1)
    samples = read_jsonl(folder / "grpo/samples.jsonl")
    for sample in samples:
        sample["prompt"] += MARKUP
        if sample["step"] == 2:  # so that a warning quotes it too
            sample["responses"] = [MARKUP] * 4
    write_jsonl(folder / "grpo/samples.jsonl", samples)
    report.main(report.Args((folder,)))
    return folder / "report.html"


@pytest.mark.parametrize("width", [1400, 375])
def test_the_plots_show_and_markup_stays_text(browser, page, width):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": screen})
    browser("/url", {"url": page.as_uri()})
    seen = browser("/execute/sync", {"script": LOOK, "args": []})
    assert len(seen["plots"]) == 6 and all(natural > 0 and 250 < shown <= width for natural, shown in seen["plots"])
    assert (seen["title"], seen["planted"]) == ("What RL did", 0)
    assert MARKUP in seen["text"] and "reward hacking" in seen["text"]
    assert width - 20 <= seen["window"] == seen["page"]  # nothing sticks out sideways
    assert seen["table"] <= width and seen["text"].split()[3:7] == ["Which", "model", "is", "best"]


@pytest.mark.parametrize("width", [1400, 375])
def test_a_ballot_is_voted_reloaded_saved_and_read_back(browser, world, tmp_path, width):
    def devtools(command, **options):
        return browser("/goog/cdp/execute", {"cmd": command, "params": options})

    def look(script):
        return browser("/execute/sync", {"script": f"return {script}", "args": []})

    def choose(name):
        """By key on a wide screen, and by touch on a narrow one."""
        if width > 1000:
            devtools("Input.dispatchKeyEvent", type="keyDown", key="ArrowLeft" if name == "back" else name[0])
            return
        state = "[document.getElementById('count').textContent, document.getElementById('place').value]"
        before = look(state)
        time.sleep(0.35)  # a quicker tap is half of a double one
        box = look(f"document.getElementById('{name}').getBoundingClientRect().toJSON()")
        assert box["height"] >= 44 and box["bottom"] <= 800
        for _ in range(5):  # on a busy machine the two events can be so far apart that they are a long press
            point = {"x": box["x"] + box["width"] / 2, "y": box["y"] + 9}
            devtools("Input.dispatchTouchEvent", type="touchStart", touchPoints=[point])
            devtools("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
            for _ in range(40):
                if name == "save" or look(state) != before:
                    return
                time.sleep(0.1)
        pytest.fail(f"a tap on {name} does nothing")

    turns = [{"role": "system", "content": f"{width}"}, {"role": "user", "content": MARKUP}]
    data = write_jsonl(tmp_path / "chats.jsonl", [{"prompt": turns}])
    folder = tmp_path / "ballot"
    models = (world.policy, world.model("gpt_neox", seed=1))
    args = compare.Args(models, str(data), folder, num_votes=4, split="all", max_new_tokens=6, max_prompt_tokens=128)
    compare.main(args)
    key = read_jsonl(folder / "key.jsonl")

    devtools("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=width < 1000)
    devtools("Emulation.setTouchEmulationEnabled", enabled=width < 1000)
    devtools("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
    browser("/url", {"url": (folder / "ballot.html").as_uri()})
    assert shown_count(browser) == "0 of 4 votes"
    assert look("[...document.querySelectorAll('.turn small')].map(label => label.textContent)") == ["system", "user"]
    assert MARKUP in look("document.body.innerText") and not look("document.getElementById('planted')")
    assert look("document.documentElement.scrollWidth") <= width
    assert look("document.getElementById('a').disabled")  # until there is a name
    sign_in(browser, "Kim")
    for name in ("a", "a", "back", "b"):
        choose(name)
    assert wait_for(lambda: shown_count(browser) == "2 of 4 votes")
    browser("/refresh", {})
    assert shown_count(browser) == "2 of 4 votes"
    assert look("document.getElementById('text-b').textContent") == key[2]["b"]
    for name in ("tie", "b", "save"):
        choose(name)
    wait_for(lambda: list(folder.glob("votes*.csv")))

    compare.main(args)
    chosen = [row["chosen"] for row in read_jsonl(folder / "pairs.jsonl")]
    assert chosen == [key[0]["a"], key[1]["b"], key[3]["b"]]
    assert [model["votes"] for model in read_json(folder / "ranking.json")["models"]] == [4, 4]


@pytest.mark.parametrize("fault", BROWSER_FAULTS)
def test_a_ballot_takes_votes_in_a_faulty_browser(browser, tmp_path, fault):
    def devtools(command, **options):
        return browser("/goog/cdp/execute", {"cmd": command, "params": options})

    write_ballot(tmp_path, [{"id": fault + name, "prompt": "p", "a": "x", "b": "y"} for name in "12"])
    planted = devtools("Page.addScriptToEvaluateOnNewDocument", source=BROWSER_FAULTS[fault])
    try:
        browser("/url", {"url": (tmp_path / "ballot.html").as_uri()})
        assert shown_count(browser) == "0 of 2 votes"
        sign_in(browser, "Kim")
        browser("/execute/sync", {"script": "document.getElementById('b').click()", "args": []})
        assert shown_count(browser) == "1 of 2 votes"
        if fault == "late_registration":  # without IndexedDB, Chromium's own race would be open again
            browser("/refresh", {})
            assert shown_count(browser) == "1 of 2 votes"
    finally:
        devtools("Page.removeScriptToEvaluateOnNewDocument", **planted)


class Voter:
    """A ballot of pairs that differ much in length, on a phone's screen, with real mouse and key events."""

    def __init__(self, browser, folder, count=12):
        self.browser = browser
        self.folder = folder
        self.pairs = [{"id": f"v{n}", "prompt": "p", "a": "word " * (n % 2 * 300), "b": "y"} for n in range(count)]
        self.pairs[0]["id"] = folder.name.lower()  # the first id names the storage
        write_ballot(folder, self.pairs, criteria="Kindness <b>first</b>")
        self.devtools("Emulation.setDeviceMetricsOverride", width=390, height=720, deviceScaleFactor=1, mobile=False)
        self.devtools("Emulation.setTouchEmulationEnabled", enabled=False)
        self.devtools("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.open()
        sign_in(browser, "Ann")

    def open(self):
        self.browser("/url", {"url": (self.folder / "ballot.html").as_uri()})
        return shown_count(self.browser)

    def devtools(self, command, **options):
        return self.browser("/goog/cdp/execute", {"cmd": command, "params": options})

    def look(self, script):
        return self.browser("/execute/sync", {"script": f"return {script}", "args": []})

    def spot(self, name):
        box = self.look(f"document.getElementById('{name}').getBoundingClientRect().toJSON()")
        return {"x": box["x"] + 9, "y": box["y"] + 9}

    def click(self, spot, times=1):
        time.sleep(0.35)
        for count in range(1, times + 1):
            for kind in ("mousePressed", "mouseReleased"):
                self.devtools("Input.dispatchMouseEvent", type=kind, button="left", clickCount=count, **spot)

    def press(self, *keys):
        for key in keys:
            text = {"text": key} if len(key) == 1 else {}
            self.devtools("Input.dispatchKeyEvent", type="keyDown", key=key, windowsVirtualKeyCode=ord(key[0]), **text)
            self.devtools("Input.dispatchKeyEvent", type="keyUp", key=key, windowsVirtualKeyCode=ord(key[0]))

    def count(self):
        return int(shown_count(self.browser).split()[0])

    def save(self):
        before = len(list(self.folder.glob("votes*.csv")))
        self.click(self.spot("save"))
        wait_for(lambda: len(list(self.folder.glob("votes*.csv"))) > before)
        ledger = Ledger(self.folder)
        ledger.read_folder({pair["id"] for pair in self.pairs})
        return ledger.shares()


def test_only_votes_that_were_meant_are_taken(browser, tmp_path):
    voter = Voter(browser, tmp_path)
    spot = voter.spot("a")
    voter.click(spot, times=2)
    voter.press(" ")
    assert voter.count() == 1 and voter.look("document.getElementById('last').textContent").endswith("A is better.")
    for name in ("voter", "copy"):
        voter.look(f"(document.querySelector('details').open = true, document.getElementById('{name}').focus())")
        voter.press("ArrowLeft", "ArrowRight")
    assert voter.count() == 1
    counts = []
    for _ in range(8):
        voter.click(spot)
        counts.append(voter.count())
    assert counts == list(range(2, 10))
    assert "Better means: Kindness <b>first</b>" in voter.look("document.body.innerText")


def test_a_ballot_grows_in_another_tab_and_a_name_never_moves_votes(browser, tmp_path):
    voter = Voter(browser, tmp_path, count=4)
    first = voter.pairs[0]["id"]
    voter.press("a")
    older = browser("/window", {}, "GET")
    browser("/window", {"handle": browser("/window/new", {})["handle"]})
    write_ballot(tmp_path, voter.pairs, first=2)
    assert voter.open() == "1 of 4 votes"
    voter.press("b", "b", "u", "u", "u", "u")  # going back erases nothing
    assert voter.count() == 3 and voter.look("document.getElementById('a').ariaPressed") == "true"
    browser("/window", {}, "DELETE")
    browser("/window", {"handle": older})
    wait_for(lambda: voter.count() == 3)

    for name in ("रीना", "रानी"):
        sign_in(browser, name)
        assert voter.count() == 0
        voter.press("t")
    sign_in(browser, "ANN")
    assert voter.save() == {first: [1], "v2": [0], "v3": [0]}
    assert "this ballot's folder" in voter.look("document.getElementById('last').textContent")
    sign_in(browser, "रीना")
    assert sorted(voter.save()[first]) == [0.5, 1]


def test_the_ballot_fits_a_phone_on_its_side(browser, tmp_path):
    voter = Voter(browser, tmp_path)
    voter.devtools("Emulation.setDeviceMetricsOverride", width=667, height=320, deviceScaleFactor=1, mobile=False)
    buttons = voter.look("document.querySelector('nav').getBoundingClientRect().top")
    assert voter.look("document.getElementById('text-b').getBoundingClientRect().bottom") < buttons > 240
    assert voter.look("document.documentElement.scrollWidth") <= 667
