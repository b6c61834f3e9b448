"""The estimate of memory, its advice, and the message when memory runs out."""

import re
import shlex
import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import tyro
from safetensors.torch import load_file
from support import ROOT, TRAINERS, Launched, from_the_hub, plant_biases, read_json, ready_policy, weights, write_jsonl

from experiments import pipeline
from experiments._internal.pipeline import running, sizing
from experiments._internal.pipeline.job import Job, in_order
from experiments._internal.pipeline.presets import PYTHIA, QWEN, SKYWORK
from experiments.studies import memory

import grpo_signcert as rl


def test_the_presets_models_have_their_published_sizes():
    published = {PYTHIA("410m"): 405_334_016, PYTHIA("1b"): 1_011_781_632, PYTHIA("2.8b"): 2_775_208_960}
    published |= {QWEN("1.5B"): 1_543_714_304, QWEN("3B"): 3_085_938_688, SKYWORK: 8_030_261_248}
    assert {name: sizing.size_of(name, False).parameters(with_head=True) for name in published} == published


def guarded(folder, tokenizer):
    policy = ready_policy(folder, length=200)
    rl.guard_precision(policy, partial(rl.probe_gradient, policy, tokenizer), {})
    return policy


def test_each_rank_keeps_only_its_share_of_adams_state(world, tmp_path):
    world.run("sft", tmp_path, ranks=2)
    shares = [load_file(path) for path in tmp_path.glob("checkpoint-*/shard-*")]
    sizes = [sum(x.numel() for name, x in share.items() if name.endswith("/exp_avg")) for share in shares]
    assert sum(sizes) == sum(x.numel() for x in weights(tmp_path).values()) and max(sizes) < 0.55 * sum(sizes)


@pytest.mark.parametrize("family", ["llama", "gpt_neox"])
def test_the_counts_equal_the_live_tensors(world, family):
    folder = plant_biases(world.model(family))  # only the second has biases, and so keeps parts in float32
    policy = guarded(folder, world.tokenizer)
    size = sizing.size_of(folder, False)
    assert size.parameters(with_head=True) == policy.num_parameters()
    rl.add_lora(policy, rl.Args(lora_rank=3, precision="bf16"))
    assert size.frozen(2, with_head=True) == sum(w.nbytes for w in policy.parameters() if not w.requires_grad)
    assert 3 * size.sides == sum(parameter.numel() for parameter in rl.trained(policy).values())


@pytest.mark.parametrize("family", ["llama", "gpt_neox"])
@pytest.mark.parametrize("lora_rank", [None, 2])
def test_the_activations_are_near_what_autograd_keeps(world, family, lora_rank):
    folder = plant_biases(world.model(family, hidden_size=128, intermediate_size=512))
    args = rl.Args(lora_rank=lora_rank, precision="bf16", micro_batch_size=1, max_prompt_tokens=128)
    policy = guarded(folder, world.tokenizer)
    if lora_rank:
        rl.add_lora(policy, args)
    shapes = {tuple(sorted(parameter.shape)) for parameter in policy.parameters()}
    kept = {}

    def note(tensor):
        if tuple(sorted(tensor.shape)) not in shapes:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda _: None), rl.autocast():
        rl.final_states(policy, [[[5] * 128 + [k] * 50 for k in range(8)]], [50] * 8)
    expected, _ = sizing.activations(sizing.size_of(folder, False), args, 2, 8, 50)
    assert sizing._USABLE < expected / sum(storage.nbytes() for storage in kept.values()) < 1.7


@pytest.mark.parametrize(
    "command, remedy",
    [
        ("tldr-pythia-1b", "--set rl.lora_rank=16 rl.learning_rate=1e-05"),
        (f"custom --model {QWEN('1.5B')} --dataset pairs.jsonl", "--set sft.lora_rank=16 sft.learning_rate=0.0001"),
    ],
)
def test_a_dry_run_names_the_smallest_change_and_the_plan_then_fits(capsys, command, remedy):
    def dry_run(more=""):
        pipeline.main(pipeline._parse(shlex.split(f"{command} --gpu-memory 24 --dry-run {more}")))
        printed = capsys.readouterr()
        return printed.out.splitlines(), re.findall(r"may need \d+ GB, .* add (.*)", printed.err)

    before, [advised] = dry_run()
    after, none = dry_run(advised)
    assert advised.startswith(remedy) and not none
    if command == "tldr-pythia-1b":  # so that finished work is kept
        assert [line for line in before if "grpo" not in line and "signcert_beta" not in line] == [
            line for line in after if "grpo" not in line and "signcert_beta" not in line
        ]


def test_a_plan_that_cannot_fit_stops_before_training_unless_the_user_insists(tmp_path, monkeypatch):
    def start(more):
        pipeline.main(pipeline._parse(shlex.split(f"tldr-pythia-1b --output-dir {tmp_path / 'run'} {more}")))

    monkeypatch.setattr(pipeline.checks, "check", lambda *_, **__: sys.exit("it starts"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=60e9))
    with pytest.raises(SystemExit, match="grpo_signcert.py may need 2. GB.*--ignore-estimates"):
        start("--gpu-memory 24")
    with pytest.raises(SystemExit, match="GB of disk, and 60 GB are free"):
        start("--gpu-memory 80")
    with pytest.raises(SystemExit, match="it starts"):
        start("--gpu-memory 24 --ignore-estimates")


def test_the_disk_estimate_is_what_a_trainer_writes(world, tmp_path):
    model = world.model("llama", hidden_size=128)
    world.run("grpo_signcert", tmp_path, policy=model, keep_every=1)
    job = Job("grpo_signcert.py", tmp_path / "new", {"policy": model, "max_steps": 2, "keep_every": 1})
    written = [path.stat().st_size for path in tmp_path.rglob("*.safetensors")]
    assert sizing.written_bytes([job], False) == pytest.approx(sum(written) + max(written), rel=0.01)


def test_a_card_without_bf16_is_estimated_in_float32(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: False)
    old_card = replace(sizing.this_machine(1, 1, 16), has_vllm=True)
    flags = {"policy": QWEN("1.5B"), "reward_model": QWEN("1.5B"), "lora_rank": 16}
    auto, fp32 = (Job("grpo_signcert.py", Path("rl"), flags | {"precision": name}) for name in ("auto", "fp32"))
    assert sizing.peak(auto, old_card) == sizing.peak(fp32, sizing.Machine(16e9)) > 20e9
    assert sizing.engine_bytes(auto, old_card, False) > 4 * 1.54e9 + 2e9


@pytest.mark.parametrize(
    "output, cause",
    [
        ("training\nerror: cannot save step 5: No space left on device\n", "No space left on device"),
        ("[rank1]: Traceback\n[rank1]: ValueError: my fault\nW sending SIGKILL\n", "ValueError: my fault"),
        ("RuntimeError: [gloo] Connection closed by peer\n", "lack of memory"),
        ("training: 50%\n", "lack of memory"),
    ],
)
def test_the_cause_of_a_kill_is_named(output, cause):
    ending = running.Ending.of(137, output)
    assert cause in ending.cause and ending.lacked_memory == ("memory" in cause)


@pytest.mark.checks_apart
def test_a_killed_check_says_so(tmp_path):
    (tmp_path / "gold.py").write_text("import os\nos.kill(os.getpid(), 9)\n")
    with pytest.raises(SystemExit, match="the check of the gold failed: it was killed"):
        pipeline.checks.check([Job("eval.py", tmp_path, {"gold": f"{tmp_path}/gold.py:score"})])


def test_the_docs_table_is_the_functions():
    assert memory._table() in (ROOT / "docs/reference.md").read_text()


@pytest.mark.parametrize("stage", TRAINERS)
def test_running_out_of_memory_on_one_rank_gives_one_message_and_ends_the_job(world, tmp_path, stage):
    wrapper = Path(tmp_path, "wrapper.py")
    wrapper.write_text(
        f"import sys, torch\nsys.path.insert(0, {str(ROOT)!r})\nimport {stage} as stage\n"
        "if stage.RANK == 1:\n    stage.Training.update = lambda *_, **__: torch.empty(2**50)\n"
        "stage.launch(stage.main, stage.Args, '')\n"
    )
    launched = Launched([wrapper, *world.command(stage, tmp_path / "out")[1:]], ranks=2)
    assert launched.wait() == [1, 1]
    printed = launched.logs[1].read_text()
    assert printed.endswith("error: out of memory; lower --micro-batch-size\n") and "Traceback" not in printed


def sizes(capsys, command):
    """The RL job's micro-batch size and checkpointing, and all the notes."""
    pipeline.main(tyro.cli(pipeline.Args, args=shlex.split(f"{command} --dry-run --methods drgrpo")))
    printed = capsys.readouterr()
    [line] = [line for line in printed.out.splitlines() if "grpo_signcert.py" in line]
    return int(re.search(r"--micro-batch-size (\d+)", line)[1]), " --gradient-checkpointing" in line, printed.err


def test_a_larger_card_gets_larger_batches_and_the_users_word_stands(capsys):
    size, checkpointing, notes = sizes(capsys, "tldr-pythia-1b --gpu-memory 80")
    assert size >= 4 and not checkpointing and f"micro-batch {size}, gradient checkpointing off" in notes
    assert sizes(capsys, "tldr-pythia-1b --gpu-memory 24")[:2] == (1, True)
    assert sizes(capsys, "tldr-pythia-1b --gpu-memory 80 --nproc 8")[0] == 4  # a rank's whole share
    assert sizes(capsys, "tldr-pythia-1b --gpu-memory 80 --set rl.micro_batch_size=3")[:2] == (3, False)


def test_every_choice_leaves_a_margin():
    machine = sizing.Machine(80e9)
    for name in ("tldr-pythia-410m", "tldr-pythia-1b", "tldr-qwen-1.5b", "alpaca-qwen-1.5b"):
        plan = in_order(pipeline.plan_sweep(pipeline.Args(), pipeline.PRESETS[name], Path("runs")))
        sizing.choose(plan, machine, may_download=False)
        assert 0.5 < max(sizing.peak(job, machine) for job in plan) / machine.memory <= 0.85


def test_vllms_share_is_raised_to_hold_its_weights_or_else_warned_of(capsys):
    command = "tldr-qwen-3b --lora-rank 16 --gpu-memory 32"
    assert "vLLM's share 0.35" in sizes(capsys, command)[2]
    assert "vLLM's weights exceed its share" in sizes(capsys, f"{command} --set rl.vllm_memory=0.2")[2]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_a_job_that_runs_out_of_memory_is_tried_again_smaller(world, tmp_path, workers, capfd):
    (tmp_path / "reward.py").write_text(
        "import sys\ndef score(prompts, responses):\n"
        "    if '--gradient-checkpointing' not in sys.argv:\n        raise MemoryError\n"
        "    return list(map(len, responses))\n"
    )
    flags = {"policy": world.policy, "reward_model": f"{tmp_path}/reward.py:score", "dataset": world.data}
    flags |= {"method": "drgrpo", "max_steps": 1, "max_prompt_tokens": 64, "max_new_tokens": 4, "micro_batch_size": 2}
    with pytest.raises(
        SystemExit, match="out of memory.*Add --set rl.micro_batch_size=1 rl.gradient_checkpointing=true"
    ):  # what the user has set stays
        running.run([Job("grpo_signcert.py", tmp_path / "fixed", flags)], workers=1)
    job = Job("grpo_signcert.py", tmp_path / "free", flags, adjustable=frozenset(sizing.ADJUSTABLE))
    running.run([job], workers=workers)
    assert capfd.readouterr().err.count("trying again") == 2
    assert read_json(tmp_path / "free/args.json")["args"]["micro_batch_size"] == 1


PEAK = """
import resource
finish = stage.Training.finish
stage.Training.finish = lambda *a, **k: (finish(*a, **k), print("peak", resource.getrusage(0).ru_maxrss))
"""


@pytest.mark.slow
@pytest.mark.parametrize("stage", TRAINERS)
def test_the_estimate_covers_a_real_models_measured_peak(world, tmp_path, stage):
    """Run with -s to see the figures."""
    model = from_the_hub("EleutherAI/pythia-160m-deduped")
    rows = [{"prompt": f"{i}" + " tide" * 80, "chosen": " calm" * 31, "rejected": " wild" * 31} for i in range(4)]
    flags = {"max_prompt_tokens": 64, "micro_batch_size": 2, "max_steps": 2}
    if stage == "grpo_signcert":
        proxy = tmp_path / "proxy"
        rl.hf.AutoModelForSequenceClassification.from_pretrained(model, num_labels=1).save_pretrained(proxy)
        rl.hf.AutoTokenizer.from_pretrained(model).save_pretrained(proxy)
        flags |= {"policy": model, "reward_model": proxy, "prompts_per_step": 2, "group_size": 2, "max_new_tokens": 8}
    else:
        flags |= {"model": model, "batch_size": 2, "max_response_tokens": 32}
    launched = world.patched(stage, tmp_path / "out", PEAK, dataset=write_jsonl(tmp_path / "rows.jsonl", rows), **flags)
    assert launched.wait() == [0], launched.output
    measured = 1024 * int(re.search(r"peak (\d+)", launched.output)[1])
    expected = sizing.peak(Job(f"{stage}.py", tmp_path, flags), sizing.this_machine(1))
    print(f"{stage}: measured {measured / 1e9:.1f} GB, estimated {expected / 1e9:.1f} GB")
    assert 1 <= expected / measured < 2
