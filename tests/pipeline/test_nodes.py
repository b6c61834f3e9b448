"""The pipeline on two nodes, which are two launchers on loopback."""

import contextlib
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import ROOT, Launched, free_port, read_jsonl, weights

from experiments import pipeline
from experiments._internal.pipeline import nodes as nodes_module
from experiments._internal.pipeline.nodes import Nodes, find_nodes, joined

STEP = {"SLURM_NNODES": "8", "SLURM_STEP_NUM_NODES": "8", "SLURM_NODEID": "3", "SLURM_JOB_ID": "12"}
REWARD = """import os, pathlib, psutil, signal, time
def score(prompts, responses, trainer_state=None):
    if os.environ.get("RANK") == "1" and trainer_state.global_step == 1 and pathlib.Path("preempted").exists():
        os.kill(psutil.Process().parent().ppid(), signal.SIGTERM)  # to this node's launcher, as a scheduler would
        time.sleep(1)
    if os.environ.get("RANK") == "1" and pathlib.Path("broken").exists():
        raise ValueError("the scorer of node one is broken")
    return [sum(map(ord, text)) % 17 for text in responses]
"""


@pytest.mark.parametrize(
    "variables, nodes",
    [
        ({}, Nodes()),
        (STEP | {"SLURM_STEP_NODELIST": "gpu[03-09,12],big"}, Nodes(8, 3, "gpu03", 20024)),
        (STEP | {"SLURM_JOB_NODELIST": "a,b[1-7]", "MASTER_PORT": "7000"}, Nodes(8, 3, "a", 7000)),
        ({"SLURM_NNODES": "8", "SLURM_NODEID": "0", "ENVIRONMENT": "BATCH"}, Nodes()),  # a batch script without srun
    ],
)
def test_slurm_gives_the_nodes(monkeypatch, variables, nodes):
    monkeypatch.setattr(os, "environ", variables)
    assert find_nodes(None, None, None, None) == nodes


@pytest.mark.parametrize("flags, cause", [((2, None, "a"), "--node-rank"), ((2, 1, None), "--master-addr")])
def test_a_missing_option_is_named(monkeypatch, flags, cause):
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(SystemExit, match=cause):
        find_nodes(*flags, None)


def launch(home, words, count):
    """Each launcher's exit code and output."""
    place = ["--nnodes", count, "--master-addr", "127.0.0.1", "--master-port", free_port()]
    with contextlib.chdir(home):
        command = [ROOT / "experiments/pipeline.py", *words, *place]
        nodes = [Launched([*command, "--node-rank", rank]) for rank in range(count)]
    return [node.wait()[0] for node in nodes], [node.output for node in nodes]


@pytest.mark.slow
def test_two_nodes_share_a_failure_and_a_stop_then_continue_to_the_result_of_one(world, tmp_path):
    (tmp_path / "reward.py").write_text(REWARD)
    words = ["custom", "--model", world.policy, "--dataset", world.data, "--reward-model", "reward.py:score"]
    words += ["--set", "all.max_prompt_tokens=64", "all.max_response_tokens=32", "all.max_new_tokens=6"]
    words += ["all.max_steps=3", "all.learning_rate=1e-3", "rl.prompts_per_step=4", "--output-dir"]

    (tmp_path / "broken").touch()
    codes, logs = launch(tmp_path, [*words, "two"], 2)
    assert codes == [1, 1], logs
    assert all("on node 1" in (last := log.splitlines()[-1]) and "node one is broken" in last for log in logs), logs

    (tmp_path / "broken").rename(tmp_path / "preempted")
    codes, logs = launch(tmp_path, [*words, "two"], 2)
    assert codes == [143, 143] and "saved step 2" in logs[0], logs

    (tmp_path / "preempted").unlink()
    codes, logs = launch(tmp_path, [*words, "two"], 2)
    assert codes == [0, 0] and "1 already finished" in logs[0] and "resuming after step 2" in logs[0], logs
    assert ["page: two/report.html" in log for log in logs] == [True, False]

    with contextlib.chdir(tmp_path):
        pipeline.main(pipeline._parse(list(map(str, [*words, "one", "--workers", 1]))))
    two, one = (tmp_path / name / "seed-0/drgrpo_target0.7" for name in ("two", "one"))
    assert len(list(two.glob("checkpoint-*/shard-*"))) == 2
    for ours, theirs in zip(read_jsonl(two / "metrics.jsonl"), read_jsonl(one / "metrics.jsonl"), strict=True):
        assert (ours["reward"], ours["grad_norm"]) == pytest.approx((theirs["reward"], theirs["grad_norm"]), rel=1e-3)
    name = "gpt_neox.layers.0.mlp.dense_h_to_4h.weight"
    torch.testing.assert_close(weights(two)[name], weights(one)[name], atol=1e-4, rtol=0)


def test_a_further_task_on_one_node_is_refused(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_NNODES": "1", "SLURM_NODEID": "0", "SLURM_LOCALID": "3"})
    with pytest.raises(SystemExit, match="--ntasks-per-node=1"):
        find_nodes(None, None, None, None)


def on_two_nodes(folder, work):
    """What each returns, or the message with which it stops."""

    def node(rank):
        try:
            with joined(Nodes(2, rank), folder) as team:
                return work(team, rank)
        except SystemExit as refusal:
            return str(refusal)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(node, (0, 1)))


def test_nodes_whose_commands_differ_are_all_told_and_an_earlier_start_leaves_no_trace(tmp_path):
    messages = on_two_nodes(tmp_path, lambda team, rank: team.require_same({"preset": "demo", "kl_coefs": rank}))
    assert all("differ in --kl-coefs;" in message for message in messages)
    assert on_two_nodes(tmp_path, lambda team, rank: team.exchange(rank * 7)) == [[0, 7], [0, 7]]


def test_a_node_that_falls_silent_ends_the_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes_module, "_SILENCE_SECONDS", 0.5)
    assert "node 1 stopped answering" in on_two_nodes(tmp_path, lambda team, rank: rank or team.exchange())[0]


@pytest.mark.parametrize("code, calls", [(143, "requeue 12\n"), (0, ""), (1, "")])
def test_the_slurm_script_requeues_only_after_a_stop(tmp_path, code, calls):
    for name, body in (("srun", f"exit {code}"), ("scontrol", 'echo "$@"')):  # stand-ins
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "12"}
    done = subprocess.run(["bash", ROOT / "examples/slurm.sh"], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (code, calls)
