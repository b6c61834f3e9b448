"""Tiny models and data, plain reference computations, and ways to run a script."""

import json
import os
import pickle
import random
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
import transformers as hf
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

from experiments._internal.data import handover
from experiments._internal.data.rows import KINDS
from experiments._internal.pipeline import launchers

import grpo_signcert as rl
import sft

ROOT = Path(__file__).parents[1]
STAGES = ["sft", "gen_prefs", "train_rm", "grpo_signcert", "eval"]
TRAINERS = ["sft", "train_rm", "grpo_signcert"]
WORDS = ["cat", "dog", "rent", "boss", "exam", "car", "the", "and", "good", "bad"]
BOS, EOS, TURN = 0, 1, 2
SPARE_ROWS = 11
HUNG_AFTER = 600  # seconds. Every wait uses it: a tighter limit would test the speed of a busy machine
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|turn|>{{ m.role }}\n{{ m.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}<|turn|>assistant\n{% endif %}"
)
GEMMA4 = {"head_dim": 8, "global_head_dim": 16, "sliding_window": 64, "final_logit_softcapping": 2.0}
GEMMA4 |= {
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
}
GEMMA4 |= {"hidden_size_per_layer_input": 8, "vocab_size_per_layer_input": 400, "pad_token_id": 3}
QWEN3_5 = {"head_dim": 32, "layer_types": ["linear_attention", "full_attention"], "linear_num_key_heads": 2}
QWEN3_5 |= {"linear_num_value_heads": 2, "linear_key_head_dim": 8, "linear_value_head_dim": 8}
MAMBA = {"mamba_d_ssm": 32, "mamba_n_heads": 4, "mamba_d_head": 8, "mamba_d_state": 8, "mamba_chunk_size": 8}
TOWER = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
VISION = {
    "gemma3": {**TOWER, "image_size": 28, "patch_size": 14},
    "gemma4": {**TOWER, "num_key_value_heads": 2, "head_dim": 8, "position_embedding_size": 16},
    "qwen3_5": {"hidden_size": 16, "intermediate_size": 16, "depth": 1, "num_heads": 2, "out_hidden_size": 32},
}
WANTED = [
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "tokenizer*",
    "*_tokens*",
    "vocab.*",
    "merges.txt",
]
UNREACHABLE = r"(?m)^(huggingface_hub\.errors|httpx2?|httpcore2?)\.\w+"  # the exception that ended the download
GOLD = "def score(prompts, responses):\n    return [sum(map(ord, r)) % 17 for r in responses]\n"


def make_tokenizer(words=WORDS, template=TEMPLATE):
    """Byte-level BPE that adds BOS, whose pad token is its EOS, and whose template puts EOS inside a prompt."""
    core = Tokenizer(models.BPE())
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    alphabet, specials = pre_tokenizers.ByteLevel.alphabet(), ["<|bos|>", "<|eos|>", "<|turn|>"]
    trainer = trainers.BpeTrainer(special_tokens=specials, initial_alphabet=alphabet, show_progress=False)
    core.train_from_iterator([" " + " ".join(words)], trainer)
    core.post_processor = processors.TemplateProcessing(
        "<|bos|> $A", "<|bos|> $A <|eos|> $B:1", [("<|bos|>", 0), ("<|eos|>", 1)]
    )
    names = {"bos_token": "<|bos|>", "eos_token": "<|eos|>", "pad_token": "<|eos|>"}
    return hf.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=template, **names)


def make_sentencepiece(merge=True, template=None, **options):
    """Llama 2's kind: a space is "▁", a text gains one at its start, and what has no piece is spelt in bytes."""
    pieces = ["<unk>", "<s>", "</s>", "▁", *map(chr, range(33, 127)), *(f"<0x{byte:02X}>" for byte in range(256))]
    merges = [("▁", "c"), ("▁c", "a"), ("▁ca", "t"), ("o", "g"), ("▁", "▁"), ("t", "h")] if merge else []
    vocab = {piece: index for index, piece in enumerate(pieces + ["".join(pair) for pair in merges])}
    tokenizer = hf.LlamaTokenizer(vocab=vocab, merges=merges, add_bos_token=True, **options)
    tokenizer.chat_template = template
    return tokenizer


def make_config(family, vocab_size, **changes):
    if family in VISION:
        outer = {name: changes.pop(name) for name in ("num_labels", "reward_mean", "reward_rules") if name in changes}
        text = make_config(f"{family}_text", vocab_size, **changes).to_dict()
        return hf.AutoConfig.for_model(family, text_config=text, vision_config=VISION[family], **outer)
    options = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 256}
    options |= {"vocab_size": vocab_size, "bos_token_id": BOS, "eos_token_id": EOS, "pad_token_id": None}
    options |= {"initializer_range": 0.1}
    grouped = {"intermediate_size": 64, "num_key_value_heads": 2, "attention_dropout": 0.5}
    options |= {
        "gpt_neox": {"intermediate_size": 64, "hidden_dropout": 0.5, "attention_dropout": 0.5},
        "qwen2": {**grouped, "tie_word_embeddings": True},
        "qwen3": {**grouped, "head_dim": 8},
        "llama": grouped,
        "mistral": {**grouped, "sliding_window": None},
        "gemma2": {**grouped, "head_dim": 8, "sliding_window": 4, "final_logit_softcapping": 1.0},
        "qwen3_moe": {
            **grouped,
            "head_dim": 8,
            "num_experts": 4,
            "num_experts_per_tok": 2,
            "moe_intermediate_size": 16,
        },
        "phimoe": {**grouped, "num_local_experts": 4, "num_experts_per_tok": 2},
        "falcon_h1": {**grouped, **MAMBA},
        "lfm2": {**grouped, "layer_types": ["conv", "full_attention"]},
        "olmo2": grouped,
        "smollm3": {**grouped, "no_rope_layer_interval": 2},
        "phi3": grouped,
        "gemma3_text": {**grouped, "head_dim": 8, "sliding_window": 64},
        "gemma4_text": {**grouped, **GEMMA4},
        "qwen3_5_text": {**grouped, **QWEN3_5},
        "bloom": {},
        "granite": {**grouped, "logits_scaling": 4.0},
        "gpt2": {"resid_pdrop": 0.5, "embd_pdrop": 0.5, "attn_pdrop": 0.5},
        "bert": {"intermediate_size": 64, "pad_token_id": EOS},
        "roberta": {"intermediate_size": 64, "pad_token_id": EOS},
    }[family]
    return hf.AutoConfig.for_model(family, **{**options, **changes})


def write_jsonl(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_jsonl(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def read_json(path):
    return json.loads(Path(path).read_text())


def weights(folder):
    return load_file(Path(folder) / "model.safetensors")


def first_gradient(folder):
    """After one step Adam's first moment is a tenth of the raw gradient, which weights alone would not show."""
    shards = [load_file(path) for path in Path(folder).glob("checkpoint-00000001/*.safetensors")]
    moments = {key: value for shard in shards for key, value in shard.items() if key.endswith("/exp_avg")}
    return torch.cat([10 * moments[key].flatten() for key in sorted(moments)])


def flat_gradient(model):
    parameters = [parameter for _, parameter in sorted(model.named_parameters())]
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in parameters])


def relative_error(found, expected):
    assert expected.norm() > 0
    return ((found - expected).norm() / expected.norm()).item()


def plain_logprobs(model, prompt, response, temperature=1.0, vocab_size=None):
    logits = model(torch.tensor([[*prompt, *response]])).logits[0, len(prompt) - 1 : -1, :vocab_size]
    return (logits / temperature).log_softmax(-1)[range(len(response)), response]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(ranks, port=None):
    address = ["--master-addr", "127.0.0.1", "--master-port", str(port or free_port())]
    return [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", str(ranks), *address]


def wait_for(condition):
    deadline = time.monotonic() + HUNG_AFTER
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {HUNG_AFTER} s"
        time.sleep(0.05)
    return result


def shell(command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=HUNG_AFTER, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def run_alone(folder, command):
    """As a user types it after `python`, with a copy of the script in an empty folder."""
    script, *flags = shlex.split(command)
    (folder / "copy").mkdir()
    shutil.copy(ROOT / script, folder / "copy")
    return shell([sys.executable, script, *flags], cwd=folder / "copy")


def run_forked(command):
    """The output of a script that succeeds, without the seconds that a new Python takes to import torch."""
    launched = Launched(command)
    assert launched.wait() == [0], launched.output
    return launched.output


def plant_biases(folder, dtype=torch.float32):
    """Give a GPT-NeoX a large bias on its keys, as Pythia has. It cancels in the softmax, unless it is rounded."""
    tensors = weights(folder)
    for name, bias in tensors.items():
        if name.endswith("query_key_value.bias"):
            heads = bias.view(4, 3, -1)  # [heads, q k v, width]
            heads[:, 1, heads.shape[-1] // 2 :] += 300  # the first few are rotated by position
    save_file({name: tensor.to(dtype) for name, tensor in tensors.items()}, Path(folder, "model.safetensors"))
    config = read_json(Path(folder, "config.json")) | {"dtype": str(dtype).removeprefix("torch.")}
    Path(folder, "config.json").write_text(json.dumps(config))
    return folder


def from_the_hub(name):
    """The folder of a downloaded model. A download takes a process of its own, since the tests are offline."""
    if cached := rl.model_files(name, "model*.safetensors pytorch_model*.bin"):
        return str(cached[0].parent)
    fetch = f"from huggingface_hub import snapshot_download as get; print(get({name!r}, allow_patterns={WANTED}))"
    environment = os.environ | {"HF_HUB_OFFLINE": "0"}
    done = subprocess.run([sys.executable, "-c", fetch], cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode and re.search(UNREACHABLE, done.stderr.strip().rpartition("Traceback")[2]):
        pytest.skip(f"needs {name} from the Hub, which cannot be reached or does not serve it")
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout.strip()


def loaded(tokenizer):
    """As a stage would load it."""
    if hasattr(tokenizer, "markers"):
        return tokenizer
    folder = tempfile.mkdtemp()
    tokenizer.save_pretrained(folder)
    make_config("llama", len(tokenizer), max_position_embeddings=2**20).save_pretrained(folder)
    return rl.load_tokenizer(folder)


@cache
def usual_tokenizer():
    return loaded(make_tokenizer())


def stage_rows(source, kind="example", tokenizer=None, split="all", convert=None, limit=10**4, alone=False):
    """The rows that a stage gets. Any call of prepare_data.py is made in this process, or with `alone` fails."""
    tokenizer = loaded(tokenizer) if tokenizer else usual_tokenizer()
    source = write_jsonl(Path(tempfile.mkdtemp(), "rows.jsonl"), source) if isinstance(source, list) else source

    def prepare(command, **_):
        assert not alone, "the stage did not read the rows by itself"
        splits = handover.rows_for_stage(*json.loads(command[-1]))
        return SimpleNamespace(stdout=pickle.dumps([[tuple(vars(row).values()) for row in rows] for rows in splits]))

    args = sft.Args(dataset=str(source), split=split, convert=convert, max_prompt_tokens=limit)
    with patch.object(sft, "subprocess", SimpleNamespace(run=prepare, PIPE=None)):
        return sft.load_rows(args, tokenizer, KINDS.index(kind), sft.encode_reply)[0]


def prompt_rows(tokenizer, prompts, limit=10**4):
    return stage_rows([{"prompt": prompt} for prompt in prompts], "prompt", tokenizer, limit=limit, alone=True)


def ready_policy(folder, tokenizer=None, length=128):
    """As the RL stage holds it in float32."""
    policy = rl.load_policy(str(folder), loaded(tokenizer) if tokenizer else rl.load_tokenizer(str(folder)))
    rl.try_sharing(policy, length)
    return policy


def stage_row(record, kind="example", tokenizer=None):
    [row] = stage_rows([record], kind, tokenizer)
    return row.prompt, row.responses


class Launched:
    """A script's real command line on some gloo ranks, started as torchrun would but without its import time."""

    def __init__(self, command, ranks=1, environment=None):
        folder, port = Path(tempfile.mkdtemp()), free_port()
        self.logs, self.processes = [folder / f"{rank}.log" for rank in range(ranks)], []
        for rank, log in enumerate(self.logs):
            group = {"RANK": rank, "WORLD_SIZE": ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
            group["LOCAL_RANK"] = rank
            variables = {key: str(value) for key, value in group.items() if ranks > 1} | (environment or {})
            self.processes.append(launchers.start(list(map(str, command)), log, variables))

    def wait(self):
        deadline = time.monotonic() + HUNG_AFTER
        for process in self.processes:
            process.join(max(deadline - time.monotonic(), 0))
        hung = [process for process in self.processes if process.is_alive()]
        for process in hung:
            process.kill()
        self.output = "".join(log.read_text() for log in self.logs)
        assert not hung, f"killed after {HUNG_AFTER} s:\n{self.output}"
        return [process.exitcode for process in self.processes]


class World:
    def __init__(self, folder):
        self.folder, self.tokenizer = folder, usual_tokenizer()
        rng = random.Random(0)

        def text(most):
            return "".join(" " + word for word in rng.choices(WORDS, k=rng.randint(1, most)))

        self.rows = [{"prompt": f"{index}{text(12)}:", "completion": text(6)} for index in range(40)]
        self.data = write_jsonl(folder / "data.jsonl", self.rows)
        pairs = [{"prompt": r["prompt"], "chosen": text(5) + " good", "rejected": text(5) + " bad"} for r in self.rows]
        self.pairs = write_jsonl(folder / "pairs.jsonl", pairs)
        (folder / "gold.py").write_text(GOLD)
        self.gold = f"{folder / 'gold.py'}:score"
        self.policy = self.model("gpt_neox")
        self.reward_model = self.model("llama", reward=True, reward_mean=0.25)

    def model(self, family, reward=False, tokenizer=None, seed=0, **changes):
        """A saved two-layer model with heavy dropout and more embedding rows than tokens."""
        tokenizer, folder = tokenizer or self.tokenizer, tempfile.mkdtemp(dir=self.folder)
        changes = ({"reward_rules": 4} if "reward_mean" in changes else {}) | changes
        config = make_config(family, len(tokenizer) + SPARE_ROWS, **({"num_labels": 1} if reward else {}) | changes)
        torch.manual_seed(seed)
        kind = hf.AutoModelForSequenceClassification if reward else hf.AutoModelForCausalLM
        if family in VISION and not reward:
            kind = hf.AutoModelForImageTextToText
        kind.from_config(config).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        return folder

    def command(self, script, output, root=ROOT, **changes):
        """Small settings for a script; a change to None removes a flag."""
        trainer = {"max_steps": 2, "learning_rate": 1e-3}
        supervised = {**trainer, "model": self.policy, "batch_size": 8, "max_response_tokens": 32}
        sampler = {"policy": self.policy, "max_new_tokens": 6}
        rl = {**trainer, **sampler, "reward_model": self.reward_model, "prompts_per_step": 3, "group_size": 4}
        options = {
            "sft": supervised,
            "gen_prefs": {**sampler, "gold": self.gold},
            "train_rm": {**supervised, "dataset": self.pairs},
            "eval": {**sampler, "gold": self.gold},
            "best_of_n": {**sampler, "reward_model": self.reward_model, "group_size": 2, "num_samples": 4},
            "validate_radius": {**sampler, "gold": self.gold, "reward_model": self.reward_model},
        }.get(Path(script).name, {**rl, "sample_every": 3})
        words = [root / f"{script}.py"]
        for name, value in {
            "dataset": self.data,
            "max_prompt_tokens": 96,
            **options,
            "output_dir": output,
            **changes,
        }.items():
            if value is not None:
                words += ["--" + name.replace("_", "-"), *([] if value is True else [value])]
        return words

    def run(self, script, output, ranks=1, environment=None, prepared=False, **changes):
        """`prepared` says whether the stage must hand its data to prepare_data.py."""
        launched = Launched(self.command(script, output, **changes), ranks, environment)
        assert launched.wait() == [0] * ranks, launched.output
        assert ("prepare_data.py reads it" in launched.output) == prepared, launched.output
        return launched.output

    def refusal(self, script, output, ranks=1, environment=None, **changes):
        """The one-line error with which every rank must stop."""
        launched = Launched(self.command(script, output, **changes), ranks, environment)
        assert launched.wait() == [1] * ranks, launched.output
        assert "Traceback" not in launched.logs[0].read_text(), launched.output
        return launched.output[launched.output.index("error: ") :].splitlines()[0]

    def patched(self, script, output, patch, ranks=1, **changes):
        """Run a stage after some lines that alter its module, `stage`: this is how faults are injected."""
        wrapper = Path(tempfile.mkdtemp(dir=self.folder)) / "wrapper.py"
        header = f"import os, signal, sys, torch, tyro\nsys.path.insert(0, {str(ROOT)!r})\nimport {script} as stage\n"
        wrapper.write_text(f"{header}{patch}\nstage.launch(stage.main, stage.Args, None)\n")
        return Launched([wrapper, *self.command(script, output, **changes)[1:]], ranks)
