"""Stage 1: fine-tune a language model on reference responses (arxiv.org/abs/2604.02986).

torchrun sft.py --model MODEL --dataset data.jsonl
"""

import ast
import atexit
import hashlib
import itertools
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import datasets
import filelock
import numpy as np
import torch
import torch.nn.functional as F
import transformers as hf
import tyro
from huggingface_hub import snapshot_download
from safetensors.torch import load_file, save_file
from torch import Tensor, distributed as dist, nn, optim
from torch.autograd.graph import save_on_cpu
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

RANK = int(os.getenv("RANK", 0))
WORLD_SIZE = int(os.getenv("WORLD_SIZE", 1))
ON_GPU = torch.cuda.is_available()
DEVICE = torch.device(f"cuda:{os.getenv('LOCAL_RANK', 0)}" if ON_GPU else "cpu")
SCRIPT = Path(__file__).resolve()
SOURCES = {SCRIPT}
CHECKPOINTS = "checkpoint-" + 8 * "[0-9]"
Tokens = list[int]
Record = dict[str, Any]
Prompt = str | list[Record]
say = tqdm.write if RANK == 0 else lambda text: None
progress_bar = partial(tqdm, disable=RANK > 0, miniters=1, mininterval=1 if sys.stderr.isatty() else 30)
autocast = partial(torch.autocast, DEVICE.type, torch.bfloat16)
hold_lock = cache(lambda path: filelock.FileLock(path, blocking=False).acquire())


@dataclass
class Args:
    # The inputs
    model: str = "EleutherAI/pythia-1b-deduped"  # The base model.
    dataset: str = "vwxyzjn/summarize_from_feedback_tldr_3_filtered"  # A file, folder or Hub id.
    split: str = "train"  # The split to train on.
    convert: str | None = None  # A FILE.py:FUNCTION to rewrite each row.
    output_dir: Path = Path("runs/sft")  # Where the model is saved.
    # The training
    learning_rate: float = 3e-6  # The peak of a cosine schedule.
    batch_size: int = 128  # Rows per step, over all ranks.
    epochs: int = 1  # Passes over the data.
    max_steps: int | None = None  # If set, it replaces --epochs.
    train_on_prompt: bool = False  # Also train on the prompt's tokens.
    max_response_tokens: int = 512  # Rows with a longer response are dropped.
    lora_rank: int | None = None  # Train LoRA adapters of this rank.
    max_grad_norm: float = 1.0  # The gradient's limit, or 0 for none.
    # The run
    max_prompt_tokens: int = 512  # Longer prompts are shortened.
    seed: int = 0  # The random seed.
    resume: bool = False  # Continue a stopped run.
    overwrite: bool = False  # Replace an earlier run.
    save_every: int | None = None  # Save every N steps, not every 15 minutes.
    track: Literal["none", "wandb", "tensorboard"] = "none"  # Send the metrics here too.
    # The machine
    micro_batch_size: int = 16  # Rows per forward pass.
    gradient_checkpointing: bool = False  # Slower, but saves memory.
    precision: Literal["auto", "bf16", "fp32"] = "auto"  # auto means bf16 on a GPU.


@dataclass
class Row:
    prompt: Prompt
    responses: list[str]  # a reference, or chosen and rejected
    prompt_ids: Any = ()
    columns: Any = None
    response_ids: Any = ()


def main(args: Args) -> None:
    # 1. Read the data, and claim the output folder.
    start(args)
    tokenizer = load_tokenizer(args.model, args.max_prompt_tokens + args.max_response_tokens)
    rows, held_out_rows = gather(load_rows(args, tokenizer, 1, encode_reply) if RANK == 0 else None)[0]
    say(f"its response: {tokenizer.decode(rows[0].response_ids[0][:200])!r}")
    examples, held_out = make_examples(args, rows, args.train_on_prompt), make_examples(args, held_out_rows, False)
    require(examples, "every training row was dropped")
    data = ((row.columns["full_prompt"], row.responses[:1]) for row in rows)
    results = ["config.json", "metrics.jsonl", "summary.json", *saved_files(args.output_dir)]
    record = open_output(args, data, {"model": hash_model(args.model)}, results, CHECKPOINTS) if RANK == 0 else {}

    # 2. Load the model.
    model = load_policy(args.model, tokenizer)
    ours = to_logits(model, model.base_model(pad([[3]]))[0])
    require(ours.allclose(model(pad([[3]]))[0], atol=0.01), "a model that rescales its logits is refused")
    if uses_bf16(args):
        guard_precision(model, partial(probe_gradient, model, tokenizer), record.setdefault("needs_float32", {}))
    mend_end_token(model, examples[:32])
    if args.lora_rank:
        add_lora(model, args)
    initial_loss = token_loss(args, model, held_out)

    # 3. Train, at a rate that falls as a cosine.
    training = Training(args, model, record)
    num_steps = args.max_steps or len(batches(examples * args.epochs, args.batch_size))
    for step in training.steps(num_steps):
        loss = token_loss(args, model, batch_at(examples, step, args.batch_size, args.seed), backward=True)
        rate = args.learning_rate * (1 + np.cos(np.pi * (step - 1) / num_steps)) / 2
        training.log({"loss": loss, "grad_norm": training.update(rate), "learning_rate": rate})

    # 4. Measure and save.
    summary: Record = {"dropped_rows": len(rows) - len(examples), "held_out_rows": len(held_out)}
    if held_out:
        summary.update(initial_held_out_loss=initial_loss, held_out_loss=token_loss(args, model, held_out))
    training.finish(tokenizer, summary)


def to_row(record: Record) -> Row:
    """Edit this for other prompts or columns."""
    names = "response completion output answer summary gold_response solution target"
    replies = [record[name] for name in names.split() if name in record][:1]
    prompt = record.get("messages") or record.get("prompt", "")
    if "post" in record and not prompt:
        prompt = "SUBREDDIT: r/{subreddit}\n\nTITLE: {title}\n\nPOST: {post}\n\nTL;DR:".format(**record)
        replies = [" " + record["summary"] for _ in replies]
    if "messages" in record and prompt[-1]["role"] == "assistant":
        prompt, replies = prompt[:-1], [prompt[-1:]]
    if "chosen" in record:
        replies = [record["chosen"], record["rejected"]]
    return Row(prompt, replies or ([record["label"]] if type(record.get("label")) is str else []))


def make_examples(args: Args, rows: list[Row], train_on_prompt: bool) -> list:  # of (context, targets)
    kept = [row for row in rows if row.responses[0].strip() and len(row.response_ids[0]) <= args.max_response_tokens]
    say(f"dropped {len(rows) - len(kept)} of {len(rows)} rows, whose response is empty or too long")
    given = 1 if train_on_prompt else 2**30
    return [(row.prompt_ids[:given], [*row.prompt_ids[given:], *row.response_ids[0]]) for row in kept]


@torch.no_grad()
def mend_end_token(model: Any, examples: list) -> None:
    table, end = model.get_output_embeddings().weight, examples[0][1][-1]  # [V, D], and its row
    size = (table - table.mean(0)).norm(dim=1).median()
    states = [target_states(model, [example]) for example in examples]
    chances = torch.cat([to_logits(model, part[-1:]).softmax(-1) for part in states])
    if (table - table[end]).norm(dim=1).kthvalue(2).values > size / 2 or chances[:, end].max() > 1 / len(table):
        return  # an untrained row has a close neighbour, and no chance
    totals = torch.cat([to_logits(model, part).logsumexp(-1) for part in states])
    is_end = torch.cat([pad([targets])[0] == end for _, targets in examples]).float()
    row = nn.Parameter(chances.mean(0) @ table)

    def loss() -> Tensor:  # a logistic regression of the ends on the states
        total = F.binary_cross_entropy_with_logits(torch.cat(states) @ row - totals, is_end, reduction="sum")
        total += 3 * ((row - chances.mean(0) @ table.data) / size).square().sum()
        row.grad = torch.autograd.grad(total, row)[0]
        return total

    optim.LBFGS([row], max_iter=50, line_search_fn="strong_wolfe").step(loss)
    table[end] = gather(row.detach().cpu())[0]
    say("the end token was never trained, so its row is fitted first")


def target_states(model: Any, examples: list) -> Tensor:  # [N, D], before each target token
    is_wanted = pad([0] * (len(context) - 1) + [1] * len(targets) for context, targets in examples).bool()
    return model.base_model(pad([*given, *ids[:-1]] for given, ids in examples), use_cache=False)[0][is_wanted]


def token_loss(args: Args, model: Any, examples: list, backward: bool = False) -> float:
    num_tokens = sum(len(targets) for _, targets in examples)  # over all ranks
    ours = sorted(examples, key=lambda example: sum(map(len, example)))[RANK::WORLD_SIZE]
    alike = itertools.groupby(ours, lambda example: sum(map(len, example)) // 64)  # little padding
    share = [batch for _, group in alike for batch in batches([*group], args.micro_batch_size)]
    total = 0.0
    for batch in share if backward else progress_bar(share, "held-out loss", delay=2):
        with torch.set_grad_enabled(backward), autocast(uses_bf16(args)):
            targets = [token for _, ids in batch for token in ids]
            loss = -target_logprobs(model, target_states(model, batch), targets).sum() / num_tokens
        if backward:
            loss.backward()
        total += loss.item()
    return sum(gather(total))


# ---- Helpers
def launch(main: Callable, kind: Any, description: Any) -> None:
    signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    sys.stdout.reconfigure(line_buffering=True, errors="replace")
    try:
        main(tyro.cli(kind, description=description))
    except BaseException as error:
        if WORLD_SIZE > 1 and getattr(error, "code", 1) not in (0, 130, 143):
            atexit.register(os._exit, 1)  # or it waits for the others
        text = " ".join(str(error).split()).replace("could not be acquired", "is held by another run")
        require(not re.search("(of|ate) memory|MemoryE", repr(error)), "out of memory; lower --micro-batch-size")
        require(not (isinstance(error, OSError | ImportError) or re.search("os error|_KEY|^Unrec", text)), text[:400])
        raise


def start(args: Any) -> None:
    for name, kind in Args.__annotations__.items():
        value, least = getattr(args, name), int(kind in (int, int | None) and name != "seed")
        require(not isinstance(value, int | float) or value >= least, f"{name} must be {least} or more")
    hf.logging.set_verbosity_error()
    if ON_GPU:
        torch.cuda.set_device(DEVICE)
        torch.backends.cuda.enable_cudnn_sdp(False)  # it replans for each length
    if WORLD_SIZE > 1 and not dist.is_initialized():
        dist.init_process_group("nccl" if ON_GPU else "gloo", timeout=4 * dist.default_pg_timeout)
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def require(condition: Any, message: str) -> None:
    if not condition:
        sys.exit(f"error: {message}")


def gather(value: Any) -> list:
    values = [value] * WORLD_SIZE
    if dist.is_initialized():
        dist.all_gather_object(values, value)
    return values


def batches(items: Any, size: int) -> list:
    return [items[at : at + size] for at in range(0, len(items), size)]


def stable_hash(*values: Any) -> int:
    return int(hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:15], 16)


def read_jsonl(path: Path) -> list:
    return [*map(json.loads, path.read_text().split("\n")[:-1])] if os.path.isfile(path) else []


def write_jsonl(path: Path, records: Iterable, append: bool = False) -> None:
    target = path if append else path.with_name(f".{path.name}.tmp")
    with target.open("a" if append else "w") as file:
        file.writelines(json.dumps(x, default=str) + "\n" for x in records)
    target.replace(path)


# ---- Data
def load_rows(args: Any, tokenizer: Any, num_responses: int = 0, encode: Any = None) -> list:
    try:
        require(not args.convert, "--convert")
        splits = read_splits(args, tokenizer)
        for row in progress_bar(sum(splits, []), "encoding", delay=2):
            row.prompt, ids = shorten(row.prompt, partial(encode_prompt, tokenizer), args.max_prompt_tokens)
            row.prompt_ids = array("i", ids)
            row.response_ids = [encode(tokenizer, row.prompt, row.responses[i]) for i in range(num_responses)]
            require(len(ids) <= args.max_prompt_tokens, "a prompt is too long")
    except (Exception, SystemExit) as error:
        tool = SCRIPT.parent / "experiments/prepare_data.py"
        reason = f"{args.dataset} is not plain ({str(error).removeprefix('error: ')})"
        require(tool.exists(), reason + '. Use rows like {"prompt": "1+1=", "completion": "2"}, or edit to_row')
        say(f"{reason}, so {tool.name} reads it")
        request = json.dumps([SCRIPT, vars(args), tokenizer.name_or_path, num_responses], default=str)
        answer = subprocess.run([sys.executable, tool, "--for-stage", request], stdout=subprocess.PIPE).stdout
        splits = [[Row(*row) for row in rows] for rows in pickle.loads(answer or sys.exit(1))]
    say(f"shortened {sum(row.prompt != row.columns['full_prompt'] for row in splits[0])} prompts")
    say(f"running on {DEVICE}\nfirst prompt: {tokenizer.decode([*splits[0][0].prompt_ids])!r}")
    return splits


def read_splits(args: Any, tokenizer: Any) -> list:
    source = Path(args.dataset)
    if source.exists() or source.suffix == ".jsonl":
        paths = {path.name.removesuffix(".jsonl"): path for path in source.glob("[!.]*")} or {"train": source}
        require(max(map(os.path.getsize, paths.values())) < 2**33, "over 8 GB")
        tables = {name: [*map(json.loads, filter(bytes.strip, paths[name].open("rb")))] for name in paths}
    else:
        tables = datasets.load_dataset(*args.dataset.rsplit(":", 1))
        require(tables["train"].info.builder_name != "csv", "CSV")
    require({*tables} <= {"train", "validation", "test"}, "other splits")
    rows = {name: [*read_rows(tables[name], tokenizer)] for name in tables}
    rows = {"validation": rows["train"], "all": rows["train"] + rows.get("validation", []), **rows}
    key = partial(stable_hash, "held out")
    trained = {key(row.prompt) for row in rows["train"]}
    if "validation" not in tables:  # hold out a tenth
        trained = set(sorted(trained)[min(len(trained) // 10 or 1, 1024) :])
    for name in {args.split, "validation"} - {"all"}:
        rows[name] = [row for row in rows[name] if (key(row.prompt) in trained) == (name == "train")]
        say(f"{name}: {len(rows[name])} of {len(tables.get(name, tables['train']))} rows")
    require(rows[args.split], "no rows")
    return [rows[name][: vars(args).get("num_prompts")] for name in (args.split, "validation")]


def read_rows(records: Any, tokenizer: Any) -> Iterator:
    hard = "system.*|history|context|input|tools|chat.temp.*|conversations?|source_columns|.+(response|chosen)"
    marks = rf"""(?s)^(\s*\[\s*{{.*["'](role|from)["']|\[INST\] |<\S*assistant)|{tokenizer.markers.pattern}"""
    blank = dict.fromkeys(name for record in records for name in record)
    for record in records:
        known = {name.strip().lower(): x for name, x in record.items() if x is not None}
        row = to_row(known)
        chat, replies = as_chat(row.prompt), row.responses
        row.responses = [str(x[0]["content"] if type(x) is list else x) for x in replies]
        turns = [as_chat(text, "assistant") for text in row.responses if chat is row.prompt]
        roles = "".join(turn["role"] if len(turn) == 2 and turn["content"].strip() else "?" for turn in chat)
        texts = [turn["content"] for turn in chat] + row.responses * ("chosen_score" not in record)
        is_odd = any(re.search(marks, x) for x in texts) or any(re.fullmatch(hard, x) and known[x] for x in known)
        is_odd |= any(type(x) not in (str, int) and x not in turns for x in replies)
        require(re.fullmatch("(system)?(userassistant)*user", roles) and not is_odd, f"{record!r:.200}")
        row.columns = {"full_prompt": row.prompt, "reference": (*row.responses, None)[0], **blank, **record}
        if not replies or (str(known.get("label")).lower() != "false" and known.get("weight") not in (0, "0")):
            yield row


# ---- Tokens
def load_tokenizer(name: str, num_tokens: int = 1, in_replies: str = "(?i)think|thought|reason|answer") -> Any:
    config = hf.AutoConfig.from_pretrained(name, trust_remote_code=False).get_text_config()
    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    tokenizer.context = getattr(config, "max_position_embeddings", 2**30)
    require(num_tokens <= tokenizer.context, f"{name} fits {tokenizer.context} tokens; lower the token limits")
    added = tokenizer.added_tokens_decoder.values()
    require(len(tokenizer) > len(added) + 1, f"{name} has no tokenizer")
    markers = [re.escape(t.content) for t in added if t.special and not re.search(in_replies, t.content)]
    tokenizer.markers = re.compile(f"({'|'.join(markers) or '(?!)'})")  # in a text, these stay text
    render = partial(render_chat, tokenizer, as_chat("?"))
    frame = render("REPLY").removeprefix(render()) if tokenizer.chat_template else ""
    tokenizer.opening, _, after = frame.partition("REPLY")
    ends = [x for x in map(str, added) if x.strip() and x in after]
    tokenizer.end_of_turn = min(ends, key=after.index, default=tokenizer.eos_token)
    tokenizer.closing = after.partition(tokenizer.end_of_turn or "?")[0]
    return tokenizer


def as_chat(text: Prompt, role: str = "user") -> list:
    return [{"role": role, "content": text}] if isinstance(text, str) else text


def render_chat(tokenizer: Any, chat: list, reply: Any = None) -> str:
    options = {"add_generation_prompt": reply is None, **chat[-1].get("chat_template_kwargs", {})}
    turns = chat if reply is None else chat + as_chat(reply, "assistant")
    text = tokenizer.apply_chat_template(turns, chat[-1].get("tools"), tokenize=False, **options)
    require(chat[0]["content"].strip() in text, "the template omits a turn")
    return text


def encode_prompt(tokenizer: Any, prompt: Prompt) -> Tokens:
    if isinstance(prompt, list):
        return tokenizer.encode(render_chat(tokenizer, prompt), add_special_tokens=False)
    ids = tokenizer.encode(prompt, split_special_tokens=True)
    return ids[:-1] if ids[-1] == tokenizer.eos_token_id else ids


def encode_piece(tokenizer: Any, text: str, is_literal: object) -> Tokens:
    lead = "" if tokenizer.tokenize("a") == ["a"] else "\n"  # or SentencePiece adds a space
    encode = partial(tokenizer.encode, add_special_tokens=False, split_special_tokens=bool(is_literal))
    return encode(lead + text)[len(encode(lead)) :]


def encode_reply(tokenizer: Any, prompt: Prompt, reply: str) -> Tokens:
    if isinstance(prompt, str):
        return [*encode_piece(tokenizer, reply, tokenizer.markers.search(reply)), tokenizer.eos_token_id]
    opened, whole = render_chat(tokenizer, prompt), render_chat(tokenizer, prompt, reply.replace("\0", "\ufffd"))
    require(whole.startswith(opened), "an odd chat template")
    text = whole[len(opened) :].rsplit(tokenizer.end_of_turn, 1)[0]
    start, ids = tokenizer([opened, opened + text], add_special_tokens=False).input_ids
    if ids[: len(start)] != start or tokenizer.markers.search(reply):
        ids = sum((encode_piece(tokenizer, x, at % 2) for at, x in enumerate(tokenizer.markers.split(text))), start)
    return [*ids[len(start) :], tokenizer.convert_tokens_to_ids(tokenizer.end_of_turn)]


def shorten(prompt: Prompt, encode: Callable, limit: int) -> tuple:
    while len(ids := encode(prompt)) > limit:
        sizes = [len(turn["content"]) for turn in as_chat(prompt)]
        size = max(max(sizes) - int(np.ceil(sum(sizes) * (1 - limit / len(ids)))), max(sizes) // 2)
        chat = [turn | {"content": cut(turn["content"], size)} for turn in as_chat(prompt)]
        if chat == as_chat(prompt):
            break
        prompt = chat[0]["content"] if isinstance(prompt, str) else chat
    return prompt, ids


def cut(text: str, size: int) -> str:
    if "TL;DR" not in text[-40:] or len(text) <= size:
        third = max(size - 5, 36) // 3
        return text if len(text) <= max(size, 41) else f"{text[:third]} ... {text[-2 * third :]}"
    cue = text[max(text.rfind("\n\n"), len(text) - 40) :]
    body = text[: max(size - len(cue), 0)]
    end = body.rfind("\n", max(len(body) // 2, body.find("POST:")))
    return (body[:end].rstrip() if end > 0 else body) + cue


# ---- Models
def pad(rows: Iterable, value: int = 0, side: str = "right") -> Tensor:
    return nn.utils.rnn.pad_sequence([torch.tensor(x).long() for x in rows], True, value, side).to(DEVICE)


def uses_bf16(args: Any) -> bool:
    return args.precision == "bf16" or (args.precision == "auto" and ON_GPU and torch.cuda.is_bf16_supported(False))


def load_model(kind: Any, name: str, dtype: Any = "float32", new: str = "", **options: Any) -> Any:
    require(not Path(name, "adapter_config.json").exists(), f"merge or move the adapter in {name}")
    options.update(trust_remote_code=False, ignore_mismatched_sizes=True, output_loading_info=True)
    model, model.report = kind.from_pretrained(name, dtype=dtype, **options)
    missing = {*model.report["missing_keys"], *model.report["mismatched_keys"]} - {new}
    require(not missing, f"{name} lacks weights: {missing!s:.99}")
    return model


def load_policy(name: str, tokenizer: Any) -> Any:
    model = load_model(hf.AutoModelForCausalLM, name).to(DEVICE)
    require(model(pad([[3, 4], [3, 5]])).logits[:, 0].std(0).max() < 0.01, f"{name} is not a causal model")
    ends = tokenizer.convert_tokens_to_ids([tokenizer.eos_token, tokenizer.end_of_turn])
    ends += np.ravel(model.generation_config.eos_token_id).tolist()
    model.generation_config = hf.GenerationConfig(eos_token_id=sorted({*ends} - {None}))
    return model


def probe_gradient(model: Any, tokenizer: Any) -> Tensor:
    ids = pad([tokenizer.encode("The ferry left late, as a lorry had broken down on the ramp. Nobody minded.")[-32:]])
    embedded = []
    with model.get_input_embeddings().register_forward_hook(lambda *seen: embedded.append(seen[2])), save_on_cpu():
        logits = model(ids).logits[0].float()
    loss = F.cross_entropy(logits[:-1], ids[0, 1:]) if logits.ndim > 1 else logits
    return autocast(False)(torch.autograd.grad)(loss, embedded)[0]


def guard_precision(model: Any, probe: Callable, verdicts: Record) -> None:  # since bf16 ruins Pythia
    delicate = [m for m in model.modules() if "Attention" in type(m).__name__ or m is model.get_output_embeddings()]
    for parts, modules in (("attention and output", delicate), ("all layers", model.modules())):
        exact, rounded = probe(), autocast(cache_enabled=False)(probe)()
        if not gather(verdicts.setdefault(parts, not rounded.dist(exact) <= 0.07 * exact.norm()))[0]:
            break
        say(f"{model.name_or_path}: keeping {parts} in float32")
        model.kept_in_float32 = parts
        for module in modules:
            module.forward = partial(in_float32, module)


def in_float32(module: Any, *inputs: Any, **options: Any) -> Any:
    wide = [x.float() if getattr(x, "dtype", None) == torch.bfloat16 else x for x in inputs]
    return autocast(False)(type(module).forward)(module, *wide, **options)


def freeze(model: Any, args: Any) -> Any:  # in bf16 where autocast would cast
    wide = {part for m in model.modules() if "forward" in vars(m) for part in m.modules()}
    for m in {*model.modules()} - wide:
        if uses_bf16(args) and isinstance(m, nn.Linear | hf.Conv1D):
            m.weight = nn.Parameter(m.weight.data.bfloat16())
    return model.requires_grad_(False)


def add_lora(model: Any, args: Any) -> None:
    rounded = [(name, w) for name, w in model._apply(Tensor.clone).named_parameters() if (w != w.bfloat16()).any()]
    model.get_exact = {name: w.data.cpu() for name, w in rounded if RANK == 0 and uses_bf16(args)}.get
    layers = {m for m in freeze(model, args).base_model.modules() if type(m) in (nn.Linear, hf.Conv1D)}
    names = [name for name, m in model.named_modules() if m in layers and not re.search("mamba|vis|audio", name)]
    say(f"LoRA trains {len(names)} layers, and no experts")
    peft = import_module("peft")
    torch.manual_seed(args.seed)
    peft.get_peft_model(model, peft.LoraConfig(r=args.lora_rank, lora_alpha=32, target_modules=names))


def merged_weights(model: Any) -> Iterator:
    for key, w in model.state_dict().items():
        name = key.replace(".base_layer", "")
        if "lora_" not in name and name not in model.all_tied_weights_keys:
            w = (model.get_exact(name, w) if w.dtype == torch.bfloat16 else w).cpu().float()
            if key.endswith("base_layer.weight"):
                w = w + model.get_submodule(name[:-7]).get_delta_weight("default").detach().cpu()
            yield name, w


def to_logits(model: Any, states: Tensor) -> Tensor:
    logits = model.get_output_embeddings()(states).float()
    cap = getattr(model.config.get_text_config(), "final_logit_softcapping", None)
    return cap * torch.tanh(logits / cap) if cap else logits


def target_logprobs(model: Any, states: Tensor, targets: Tokens, temperature: float = 1, size: Any = None) -> Tensor:
    def compute(states: Tensor, ids: Tensor) -> Tensor:
        logits = to_logits(model, states)[:, :size]
        return -F.cross_entropy(logits if temperature == 1 else logits / temperature, ids, reduction="none")

    [ids] = pad([targets])
    if len(ids) * len(model.get_output_embeddings().weight) <= 2**26:
        return compute(states, ids)
    return torch.cat([checkpoint(compute, *x, use_reentrant=False) for x in zip(states.split(256), ids.split(256))])


# ---- Output
def matching(folder: Path, globs: str) -> list:
    return [path for glob in globs.split() for path in sorted(folder.glob(glob))]


def hash_file(path: Path) -> str:
    return hashlib.file_digest(path.open("rb"), "sha256").hexdigest()


def hash_code(path: Path) -> int:  # less comments and docstrings
    return stable_hash(re.sub(r'(?ms)^ *""".*?"""\s', "", ast.unparse(ast.parse(path.read_bytes()))).strip())


def model_files(name: str, globs: str) -> list:
    with suppress(OSError, ValueError):  # offline
        name = name if os.path.isdir(name) else snapshot_download(name, allow_patterns=globs.split())
    return matching(Path(name), globs)


def hash_model(name: str) -> int:
    files = model_files(name, "model*.safetensors") or model_files(name, "pytorch_model*.bin")
    files += model_files(name, "config.json generation_config.json tokenizer* vocab.* *_tokens*.json *.jinja")
    return stable_hash([*map(hash_file, files)])


def open_output(args: Any, data: Iterable, inputs: Record, results: list, progress: str) -> Record:
    folder = args.output_dir
    hold_lock(folder.resolve() / ".lock")
    code = f"{sum(map(hash_code, SOURCES)):x}"
    record: Record = {"format_version": 1, "rules": 5, "stage": SCRIPT.stem, "code": code, "latest_code": code}
    record["versions"] = {x.__name__: x.__version__ for x in (torch, hf, datasets)} | {"signcert": "0.2.0"}
    record["args"] = json.loads(json.dumps(vars(args), default=str))
    record.update(data_digest=stable_hash([*map(stable_hash, data)]), fingerprints=inputs)
    sources = {name: Path(vars(args).get(name, name)).resolve() for name in ["dataset", *inputs]}
    made = {name: x for name in inputs for x in read_jsonl(sources[name] / "provenance.json")}
    record["made_from"] = {name: x for name, x in made.items() if x["fingerprint"] == inputs[name]}
    [earlier] = read_jsonl(folder / "args.json") or [{}]
    saved, aside = matching(folder, progress), folder / ".replaced"
    written = {*filter(Path.exists, [folder / name for name in (*results, "args.json")]), *saved}
    require(earlier.get("stage") == SCRIPT.stem or not written, f"{folder} holds another program's files")
    require(not {*sources.values()} & {*map(Path.resolve, [folder, aside, *written])}, f"{folder} holds an input")
    if args.overwrite:
        aside /= str(len(matching(aside, "*")) or "")
        say(f"any earlier run lies in {aside} until this one succeeds")
        for path in written:
            os.renames(path, aside / path.relative_to(folder))
    elif saved and vars(args).get("resume", True):
        free = "dataset|convert|output|resume|overwrite|max_steps|save|keep|track|micro|gradient|vllm|judge|own"
        free += "|gold" * ("sampling" in saved[-1].name)
        known = {name: x for name, x in earlier.get("fingerprints", {}).items() if x}  # so a model may move
        old = earlier["args"] | known | {"data": earlier["data_digest"]}
        new = record["args"] | {name: inputs.get(name) for name in known} | {"data": record["data_digest"]}
        changed = [name for name in old if old[name] != new.get(name) and not re.match(free, name)]
        require(earlier.get("rules", 0) >= 4 + bool(changed), f"first run experiments/upgrade.py {folder}")
        require(not changed, f"{changed} changed; undo that, or pass --overwrite")
        record = earlier | record | {"code": earlier.get("code")}
        say("continuing" + " with other code" * (record["code"] != code))
    else:
        require(not saved and folder / results[0] not in written, f"{folder} holds a run; pass --resume or --overwrite")
    for path in SOURCES:
        shutil.copyfile(path, folder / f"source-{hash_code(path):x}.py")
    write_jsonl(folder / "args.json", [record])
    return record


# ---- Training
def batch_at(items: list, step: int, size: int, seed: int) -> list:
    order = cache(lambda epoch: np.random.default_rng([seed, epoch]).permutation(len(items)))
    return [items[order(at // len(items))[at % len(items)]] for at in range((step - 1) * size, step * size)]


def saved_files(folder: Path) -> list:  # less any that was edited
    hashes = (read_jsonl(folder / "provenance.json") or [{}])[0].get("files", {})
    return ["provenance.json"] + [x for x in hashes if (folder / x).exists() and hash_file(folder / x) == hashes[x]]


class Training:  # AdamW and checkpoints
    def __init__(self, args: Any, model: Any, record: Record, decay: float = 0) -> None:
        self.args, self.model, self.record, self.folder = args, model, record, args.output_dir
        self.staging, self.step, self.stop, self.state = self.folder / ".partial", 0, 0, {}
        require(not hasattr(model, "hf_quantizer"), "a quantised model cannot be trained")
        torch.backends.cuda.matmul.allow_tf32 = hasattr(model, "kept_in_float32")
        hf.integrations.sdpa_attention.use_gqa_in_sdpa = lambda mask, *_: mask is None and torch.is_autocast_enabled()
        for layer in model.modules():
            if args.gradient_checkpointing and isinstance(layer, hf.GradientCheckpointingLayer):
                layer.forward = partial(checkpoint, layer.forward, use_reentrant=False)
        self.weights = {name: w for name, w in model.named_parameters() if w.requires_grad}
        by_size = sorted(self.weights.values(), key=Tensor.numel)[::-1]
        groups = [{"params": [w], "weight_decay": decay * (w.ndim > 1)} for w in by_size]
        adam: Any = partial(ZeroRedundancyOptimizer, optimizer_class=optim.AdamW) if WORLD_SIZE > 1 else optim.AdamW
        self.optimizer = adam(groups, fused=True)
        self.shard = getattr(self.optimizer, "optim", self.optimizer)
        for folder in gather(matching(self.folder, CHECKPOINTS))[0][-1:]:
            self.step = int(folder.name[-8:])
            say(f"resuming after step {self.step}")
            tensors = {key: x for path in folder.glob("shard-*") for key, x in load_file(path).items()}
            self.state = dict(*(torch.load(x, "cpu") for x in folder.glob("state.pt")))
            ours = {w for group in self.shard.param_groups for w in group["params"]}
            for name, w in self.weights.items():
                w.data.copy_(tensors[f"{name}/weight"])
                for key in ("step", "exp_avg", "exp_avg_sq") if w in ours else ():
                    self.shard.state[w][key] = tensors[f"{name}/{key}"].to(DEVICE, copy=True)
        self.history = gather(read_jsonl(self.folder / "metrics.jsonl"))[0][: self.step]
        if RANK == 0:
            shutil.rmtree(self.staging, ignore_errors=True)
            write_jsonl(self.folder / "metrics.jsonl", self.history)
            record.setdefault("last_step_by_code", {record["code"]: self.step})
            self.track: Any = lambda *_: None
            if args.track == "wandb":
                self.track = import_module("wandb").init(dir=self.folder, config=vars(args)).log
            if args.track == "tensorboard":
                board = import_module("torch.utils.tensorboard").SummaryWriter(self.folder / args.track)
                self.track = lambda metrics, step: [board.add_scalar(*item, step) for item in metrics.items()]

    def steps(self, last: int, period: Any = None) -> Iterator:
        require(self.step <= last, f"the checkpoint is past step {last}")
        signal.signal(signal.SIGINT, self.ask_to_stop)
        signal.signal(signal.SIGTERM, self.ask_to_stop)
        saved_at, every = time.monotonic(), self.args.save_every
        self.bar = progress_bar(range(self.step + 1, last + 1), "training", last, initial=self.step)
        for step in self.bar:
            self.step = step
            yield step
            stop, seconds = max(gather((self.stop, time.monotonic() - saved_at)))
            if stop or any(step % n == 0 for n in (last, every, period) if n) or (seconds > 840 and not every):
                self.save_checkpoint()
                saved_at = time.monotonic()
            if stop:
                say(f"saved step {step}; --resume continues")
                sys.exit(128 + stop)

    def ask_to_stop(self, number: int, _: Any) -> None:
        self.stop = number
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def update(self, rate: float) -> float:
        for w in self.weights.values():
            w.grad = torch.zeros_like(w) if w.grad is None else w.grad
            if WORLD_SIZE > 1:
                dist.all_reduce(w.grad)
        norm = nn.utils.clip_grad_norm_(self.weights.values(), self.args.max_grad_norm or np.inf)
        require(norm.isfinite(), f"the gradient is not finite at step {self.step}")
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        self.optimizer.step()
        self.model.zero_grad()
        return norm.item()

    def log(self, metrics: Record) -> None:
        self.history.append({"step": self.step, **metrics})
        self.bar.set_postfix(dict([*metrics.items()][:2]), False)
        if RANK == 0:
            write_jsonl(self.folder / "metrics.jsonl", self.history[-1:], append=True)
            code = self.record["code"] = self.record["latest_code"]
            self.record["last_step_by_code"][code] = self.step
            self.track(metrics, self.step)

    def save_checkpoint(self) -> None:
        require(all(w.isfinite().all() for w in self.weights.values()), "the weights are not finite")
        ours = {name: {"weight": w, **state} for name, w in self.weights.items() if (state := self.shard.state.get(w))}
        tensors = {f"{name}/{key}": x.data.contiguous() for name in ours for key, x in ours[name].items()}
        self.staging.mkdir(exist_ok=True)
        save_file(tensors, self.staging / f"shard-{RANK}.safetensors")
        gather("saved")
        if RANK == 0:
            write_jsonl(self.folder / "args.json", [self.record])
            torch.save(self.state, self.staging / "state.pt")
            self.staging.rename(self.folder / f"checkpoint-{self.step:08d}")
            for older in matching(self.folder, CHECKPOINTS)[:-1]:
                shutil.rmtree(older)

    def save_model(self, tokenizer: Any, target: Path, figures: Record) -> None:
        model, staging = self.model, self.staging
        model.save_pretrained(staging, state_dict=dict(merged_weights(model)) if self.args.lora_rank else None)
        for x in model_files(model.name_or_path, "*processor* chat_*.json *.model *.tiktoken vocab.* merges* *_*.py"):
            shutil.copyfile(x, staging / x.name)
        tokenizer.save_pretrained(staging)
        record = {**self.record, "step": self.step, "figures": figures, "fingerprint": hash_model(str(staging))}
        record["files"] = {path.name: hash_file(path) for path in staging.glob("*.*")}
        write_jsonl(staging / "provenance.json", [record])
        for name in saved_files(target):
            (target / name).unlink(missing_ok=True)
        for yours in filter(Path.exists, map(target.joinpath, {*record["files"], "chat_template.jinja"})):
            say(f"your file is now {yours.rename(f'{yours}.kept-{time.time():.0f}')}")
        for path in sorted(staging.iterdir(), key=lambda path: path.name == "config.json"):  # it marks the end
            os.renames(path, target / path.name)

    def finish(self, tokenizer: Any, summary: Record, **figures: float) -> None:
        self.optimizer.process_group = None  # so that it can end
        if RANK == 0:
            write_jsonl(self.folder / "summary.json", [{"steps": self.step, **summary}])
            self.save_model(tokenizer, self.folder, summary | figures)
            shutil.rmtree(self.folder / ".replaced", ignore_errors=True)
        say(f"saved {self.folder}: {summary | figures}")


if __name__ == "__main__":
    launch(main, Args, __doc__)
