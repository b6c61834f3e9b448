"""Estimate a job's peak memory from its models' configs.

The estimate is for the longest prompts and responses that the flags allow. It counts tensors, with a fixed allowance
for torch itself, so read it as a guide and not as a promise.
"""

import importlib.util
import os
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import torch
import transformers

from experiments._internal.job import Job, first_model
from experiments._internal.rewards import is_function
from experiments._internal.stages import ARGS, PARTS

_ALLOWANCE = 1.5e9  # torch itself, its CUDA context and its workspaces

# The presets' models, so that they need no download: family, width, MLP width, layers, heads, key heads, vocabulary.
_SHAPES = {
    "EleutherAI/pythia-410m-deduped": ("gpt_neox", 1024, 4096, 24, 16, 16, 50304),
    "EleutherAI/pythia-1b-deduped": ("gpt_neox", 2048, 8192, 16, 8, 8, 50304),
    "EleutherAI/pythia-2.8b-deduped": ("gpt_neox", 2560, 10240, 32, 32, 32, 50304),
    "Qwen/Qwen2.5-1.5B": ("qwen2", 1536, 8960, 28, 12, 2, 151936),
    "Qwen/Qwen2.5-3B": ("qwen2", 2048, 11008, 36, 16, 2, 151936),
    "Skywork/Skywork-Reward-Llama-3.1-8B-v0.2": ("llama", 4096, 14336, 32, 32, 8, 128256),
}


@dataclass(frozen=True)
class Machine:
    memory: float  # bytes for one rank
    ranks: int = 1
    is_gpu: bool = True
    has_vllm: bool = True
    has_bf16: bool = True  # without it, as on a T4, --precision auto means float32


@dataclass(frozen=True)
class Size:
    """What a model's memory depends on."""

    linear: int  # parameters in the backbone's linear layers
    other: int  # the backbone's remaining parameters, mostly the embedding
    sides: int  # the linear layers' inputs and outputs, summed: LoRA adds so many parameters for each rank
    layers: int = 1
    width: int = 0
    key_width: int = 0
    vocabulary: int = 0
    is_tied: bool = False
    delicate: int = 0  # parameters in the attention blocks' linear layers, if bf16 is likely to leave them in float32

    @property
    def head(self) -> int:
        return self.vocabulary * self.width

    def parameters(self, with_head: bool) -> int:
        return self.linear + self.other + self.head * (with_head and not self.is_tied)

    def rounded(self, with_head: bool) -> int:
        """The parameters that autocast makes bf16."""
        return self.linear - self.delicate + self.head * (with_head and not self.delicate)

    def frozen(self, number: int, with_head: bool) -> int:
        """Bytes, where a number in a linear layer takes `number` of them. The embedding stays float32."""
        if number == 4:
            return 4 * self.parameters(with_head)
        if self.delicate:
            return 4 * self.parameters(with_head) - 2 * self.rounded(with_head)
        return 2 * self.rounded(with_head) + 4 * self.other


@cache
def size_of(name: str, may_download: bool) -> Size:
    if name in _SHAPES:
        family, *numbers = _SHAPES[name]
        names = "hidden_size intermediate_size num_hidden_layers num_attention_heads num_key_value_heads vocab_size"
        settings = dict(zip(names.split(), numbers, strict=True))
        config = transformers.AutoConfig.for_model(family, tie_word_embeddings=family == "qwen2", **settings)
    else:
        name = name if Path(name).exists() else name.partition(":")[0]
        config = transformers.AutoConfig.from_pretrained(name, local_files_only=not may_download).get_text_config()
    with torch.device("meta"):
        model = transformers.AutoModel.from_config(config)
    layers = {layer for layer in model.modules() if isinstance(layer, torch.nn.Linear | transformers.Conv1D)}
    matrices = [layer.weight for layer in layers]
    linear = sum(matrix.numel() for matrix in matrices)
    # A stage finds out by measuring. Without the weights, we expect it of every model whose attention has biases.
    blocks = [block for block in model.modules() if "Attention" in type(block).__name__]
    attention = {layer for block in blocks for layer in block.modules() if layer in layers}
    has_biases = any(layer.bias is not None for layer in attention)
    head_width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    return Size(
        linear=linear,
        other=model.num_parameters() - linear,
        sides=sum(sum(matrix.shape) for matrix in matrices),
        layers=config.num_hidden_layers,
        width=config.hidden_size,
        key_width=head_width * (getattr(config, "num_key_value_heads", None) or config.num_attention_heads),
        vocabulary=config.vocab_size,
        is_tied=getattr(config, "tie_word_embeddings", False),
        delicate=sum(layer.weight.numel() for layer in attention) * has_biases,
    )


def model_of(job: Job, flag: str, may_download: bool) -> Size:
    """A model that an earlier job will make has the size of the one that that job starts from."""
    name = first_model(job, flag)
    return Size(0, 0, 0) if is_function(name) or name.startswith("openai:") else size_of(name, may_download)


def activations(model: Size, flags: SimpleNamespace, number: int, group_size: int, length: int) -> tuple[float, float]:
    """Bytes for a micro-batch of groups: all that the backward pass needs, and what one layer needs."""
    tokens = flags.max_prompt_tokens + group_size * length  # the prompt is there once
    attended = group_size * (flags.max_prompt_tokens + length)
    per_token = 14 * model.width + 1.5 * number * model.sides / model.layers
    in_attention = 4 if model.delicate else number
    per_token += 6 * (in_attention - number) * model.width
    layer = flags.micro_batch_size * (tokens * per_token + attended * 2 * in_attention * model.key_width)
    if getattr(flags, "gradient_checkpointing", False):
        return 2 * layer + model.layers * flags.micro_batch_size * tokens * 4 * model.width, layer
    return model.layers * layer, layer


def _trainer(model: Size, flags: SimpleNamespace, number: int, ranks: int, with_head: bool) -> tuple[float, float]:
    """Bytes that stay between steps, and those that an update adds, activations aside."""
    casts = 2 * model.rounded(with_head) if number == 2 else 0
    if flags.lora_rank:
        trained = flags.lora_rank * model.sides
        return model.frozen(number, with_head) + (4 + 8 / ranks) * trained, 6 * trained
    trained = model.parameters(with_head)
    return (4 + 8 / ranks) * trained, 4 * trained + casts + 6 * model.head  # the last for gradients that are added


def flags_of(job: Job) -> SimpleNamespace:
    defaults = {option.name: option.default for option in fields(ARGS[PARTS.get(job.script, "rl")])}
    return SimpleNamespace(**defaults | job.options)


def group_shape(job: Job) -> tuple[int, int]:
    """How many responses follow a prompt, and the most tokens in one."""
    flags = flags_of(job)
    if job.script in ("sft.py", "train_rm.py"):
        return (1 if job.script == "sft.py" else 2), flags.max_response_tokens
    return getattr(flags, "group_size", 2 * getattr(flags, "pairs_per_prompt", 1)), flags.max_new_tokens


def _bytes_per_number(flags: SimpleNamespace, machine: Machine) -> int:
    takes_bf16 = flags.precision == "auto" and machine.is_gpu and machine.has_bf16
    return 2 if takes_bf16 or flags.precision == "bf16" else 4


def uses_vllm(job: Job, machine: Machine) -> bool:
    engine = getattr(flags_of(job), "engine", "torch") if "policy" in job.options else "torch"
    return machine.is_gpu and (engine == "vllm" or (engine == "auto" and machine.has_vllm))


def engine_bytes(job: Job, machine: Machine, may_download: bool) -> float:
    """The least that vLLM starts with: its weights with an untied head, and room for its graphs and a cache."""
    model = model_of(job, "policy", may_download)
    weights = _bytes_per_number(flags_of(job), machine) * (model.linear + model.other + model.head)
    return weights + 4 * model.head * bool(model.delicate) + 2e9  # its head may compute in float32


def peak(job: Job, machine: Machine, may_download: bool = False) -> float:
    """Bytes on one rank."""
    flags = flags_of(job)
    number = _bytes_per_number(flags, machine)
    group_size, length = group_shape(job)
    model = model_of(job, "model" if "model" in job.options else "policy", may_download)
    logits = 12 * 2**26  # float32 logits, their softmax and its gradient, at the most that a stage makes at once
    kept, layer = activations(model, flags, number, group_size, length)

    if job.script in ("sft.py", "train_rm.py"):
        is_sft = job.script == "sft.py"
        resident, update = _trainer(model, flags, number, machine.ranks, with_head=is_sft)
        return _ALLOWANCE + resident + update + kept + logits * is_sft

    is_rl = job.script not in PARTS
    if uses_vllm(job, machine):
        sampling = max(flags.vllm_memory * machine.memory, engine_bytes(job, machine, may_download))
    else:
        prompts = min(8 * flags.micro_batch_size, flags.prompts_per_step) if is_rl else flags.micro_batch_size
        tokens = prompts * (flags.max_prompt_tokens + group_size * flags.max_new_tokens)
        casts = 0 if getattr(flags, "lora_rank", None) or number == 4 else 2 * model.rounded(True)
        sampling = 8 * tokens * model.layers * model.key_width + casts + layer
    scorer = model_of(job, "reward_model" if is_rl else "gold", may_download)
    if not is_rl:  # the gold takes the policy's place
        scoring = scorer.frozen(number, False) + activations(scorer, flags, number, group_size, length)[1]
        return _ALLOWANCE + max(4 * model.parameters(True) + sampling, scoring)

    resident, update = _trainer(model, flags, number, machine.ranks, with_head=True)
    reference = model.frozen(number, True) if (flags.kl_coef or flags.target_kl) and not flags.lora_rank else 0
    reference *= 2 if flags.method == "resets" else 1  # the anchor
    proxy = scorer.frozen(4 if scorer.delicate else number, False)  # a Pythia's advantages need float32 in all layers
    resident += reference + proxy * (1 + len(job.options.get("ensemble", ())))
    return _ALLOWANCE + resident + max(sampling, update + kept + logits)  # the engine sleeps during an update


def this_machine(nproc: int, nodes: int = 1, gpu_gigabytes: float | None = None) -> Machine:
    """With `gpu_gigabytes`, a card of that size, whatever is here."""
    ranks = nproc * nodes
    if torch.cuda.is_available():
        memory = 1e9 * gpu_gigabytes if gpu_gigabytes else torch.cuda.get_device_properties(0).total_memory
        has_vllm = importlib.util.find_spec("vllm") is not None
        has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
        return Machine(memory, ranks, has_vllm=has_vllm, has_bf16=has_bf16)
    if gpu_gigabytes:
        return Machine(1e9 * gpu_gigabytes, ranks)
    return Machine(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / nproc, ranks, is_gpu=False)
