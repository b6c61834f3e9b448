"""The page in a real browser, through ChromeDriver on loopback. .ci/run installs both, and lets nothing here skip."""

import json
import os
import shutil
import subprocess
import time
import urllib.request

import pytest
from support import free_port, read_jsonl, write_jsonl

from experiments import report

MARKUP = '</span><b id="planted">bold</b><script>document.title = "ran"</script>' + "w" * 150
LOOK = """return {
  title: document.title,
  text: document.body.innerText,
  planted: document.querySelectorAll("#planted, script").length,
  plots: [...document.images].map(image => [image.naturalWidth, image.getBoundingClientRect().width]),
  window: document.documentElement.clientWidth,
  page: document.documentElement.scrollWidth,
}"""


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
        with opener.open(request, timeout=120) as reply:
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
            yield lambda path, body: ask(session + path, body)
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
