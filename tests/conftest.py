import json
import os

os.environ.update(HF_HUB_OFFLINE="1", GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", NO_PROXY="127.0.0.1")
os.environ["THP_MEM_ALLOC_ENABLE"] = "1"  # torch takes huge pages, and so has fewer page faults
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")]))
if not os.environ.get("SIGNCERT_TEST_GPU"):  # the references are float32 on a CPU; test_gpu.py is the exception
    os.environ["CUDA_VISIBLE_DEVICES"] = ""

import pytest  # noqa: E402
from judge_server import JudgeServer  # noqa: E402
from support import World  # noqa: E402

from experiments._internal.pipeline import checks, launchers  # noqa: E402

launchers.PRELOAD += ["peft", "openai", "matplotlib.figure", "transformers.models.llama.modeling_llama", "warm_up"]


@pytest.fixture(autouse=True)
def checks_in_this_process(request, monkeypatch):
    """A new Python for each of the pipeline's checks takes seconds, so only a test that is marked gets those."""
    if request.node.get_closest_marker("checks_apart"):
        return

    def check(title, function, *inputs):
        getattr(checks, function)(*json.loads(json.dumps(inputs, default=str)))

    monkeypatch.setattr(checks, "_in_a_process", check)


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    return World(tmp_path_factory.mktemp("world"))


@pytest.fixture
def server():
    server = JudgeServer()
    yield server
    server.shutdown()
