"""Make a trained policy fit to share: as a whole model or as a PEFT adapter, with a model card.

    python experiments/export.py runs/grpo --output-dir shared
    python experiments/export.py runs/grpo --output-dir shared --adapter

Nothing is uploaded.
"""

import importlib.util
import json
import os
import re
import shutil
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
import transformers
import tyro
from huggingface_hub import metadata_load
from torch import Tensor, nn

from experiments._internal import files, table
from experiments._internal.export.card import Link, card_text, hub_id, lineage, warning_lines
from experiments._internal.files import files_in, remove
from experiments._internal.messages import explained
from experiments._internal.models import fingerprint, load_config, load_tokenizer
from experiments._internal.table import stage_of

import grpo_signcert as rl
from grpo_signcert import Record, matching, require

_DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}
_MANIFEST = ".exported.json"  # the files that we wrote, which a later export may replace
_SIDE_FILES = "*processor_config.json chat_template.json tokenizer.model *.tiktoken vocab.json vocab.txt merges.txt"
_SIDE_FILES += " configuration_*.py modeling_*.py tokenization_*.py processing_*.py"
_LICENCES = "LICEN[CS]E* licen[cs]e* NOTICE* USE_POLICY* COPYING*"
_VLLM_RANKS = (16, 32, 64, 128, 256, 320, 512)  # the values of its --max-lora-rank, from the default up


@dataclass
class Args:
    model: tyro.conf.Positional[str]
    """The output folder of sft.py or of RL, or a kept step in it."""
    output_dir: Path
    """Where the model, its tokenizer and its card are saved. An earlier export there is replaced."""
    adapter: bool = False
    """Save a PEFT adapter instead of a whole model. Every stage since --base must have used LoRA."""
    base: str | None = None
    """The model that training began with. You need to give it only if it has moved."""
    precision: Literal["auto", "base", "bf16", "fp16", "fp32"] = "auto"
    """The precision of a whole model. auto takes the base's, unless that would lose over a tenth of the training."""
    quote: bool = False
    """Let the card's warnings quote a response, which may hold text from your prompts."""


# ---- Recover an adapter from a merged model, whose difference from the base has a low rank ----


_ROUNDING = 1e-6  # relative to a layer's weights: float32 rounds them at each merge


def _factor(change: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """B [out, rank] and A [rank, in], whose product is the nearest matrix of that rank."""
    torch.manual_seed(0)
    left, sizes, right = torch.svd_lowrank(change.double(), q=min(rank + 8, *change.shape), niter=4)
    spare = (0, rank - len(sizes))  # cuts, or pads a matrix that is narrower than the rank
    b, a = (nn.functional.pad(side * sizes.sqrt(), spare).float() for side in (left, right))
    return b, a.T


def _changes(model: Any, base: Any) -> tuple[dict[str, Tensor], dict[str, list[int]]]:
    """Each changed linear layer's difference [out, in], and the changed rows of the embeddings, by module."""
    ours = dict(model.named_parameters())
    shapes = {name: weight.shape for name, weight in base.named_parameters()}
    require(shapes == {name: weight.shape for name, weight in ours.items()}, "--base is another kind of model")
    layers = {}
    rows = {}
    for name, weight in base.named_parameters():  # a tied output layer is listed once, as the input embedding
        if not (change := (ours[name] - weight).detach()).any():
            continue
        owner, _, kind = name.rpartition(".")
        module = base.get_submodule(owner)
        if kind == "weight" and module in (base.get_input_embeddings(), base.get_output_embeddings()):
            rows[owner] = change.any(1).nonzero()[:, 0].tolist()  # an end token that SFT fitted
            require(len(rows[owner]) < 10, f"{name} differs from --base's throughout, which LoRA does not do")
        else:
            is_linear = kind == "weight" and isinstance(module, nn.Linear | transformers.Conv1D)
            require(is_linear, f"{name} differs from --base's, which LoRA does not do; check --base")
            layers[owner] = change.T if isinstance(module, transformers.Conv1D) else change
    require(layers, "the model has the weights of --base, so there is no adapter")
    return layers, rows


def with_adapter(model: Any, base: Any, ranks: list[int]) -> Any:
    """`base`, wrapped in an adapter that makes it `model`. It takes the first of `ranks` that is enough."""
    import peft

    layers, rows = _changes(model, base)
    for rank in ranks:
        factors = {name: _factor(change, rank) for name, change in layers.items()}
        errors = {name: (b @ a - layers[name]).norm() for name, (b, a) in factors.items()}
        if all(error < _ROUNDING * base.get_submodule(name).weight.norm() for name, error in errors.items()):
            break
    else:
        raise SystemExit(f"error: the model's difference from --base has a rank above {rank}; check --base")

    config = peft.LoraConfig(
        task_type="CAUSAL_LM",
        r=rank,
        lora_alpha=rank,
        target_modules=list(layers),
        fan_in_fan_out=any(isinstance(base.get_submodule(name), transformers.Conv1D) for name in layers),
        trainable_token_indices=rows or None,
    )
    adapted = peft.get_peft_model(base, config)
    for name, (b, a) in factors.items():
        base.get_submodule(name).lora_B["default"].weight.data = b.contiguous()
        base.get_submodule(name).lora_A["default"].weight.data = a.contiguous()
    for name, indices in rows.items():
        fitted = model.get_submodule(name).weight.data[indices]
        base.get_submodule(name).token_adapter.trainable_tokens_delta["default"].data = fitted
    return adapted


# ---- Save the model or the adapter, with its card ----


def _load(name: str) -> Any:
    return rl.load_model(transformers.AutoModelForCausalLM, name)


@torch.no_grad()
def _share_kept(model: Any, base: Any, dtype: torch.dtype) -> float:
    """How much of the update survives rounding: its length along the true one, or one less its squared error."""
    along = error = whole = 0.0
    starts = dict(base.named_parameters())
    for name, weight in model.named_parameters():
        require(name in starts and starts[name].shape == weight.shape, "--base is another kind of model")
        rounded = weight.to(dtype).float()
        if not rounded.isfinite().all():
            return 0.0
        change = weight - starts[name]
        along += ((rounded - starts[name]) * change).sum().item()
        error += (rounded - weight).square().sum().item()
        whole += change.square().sum().item()
    return max(min(along / whole, 1 - error / whole), 0.0) if whole else 1.0


def _save_model(args: Args, last: Link, base: str, folder: Path) -> list[str]:
    """The last stage's update counts by itself, since a larger one before it would hide its loss."""
    model = _load(args.model)
    dtype = _DTYPES.get(args.precision) or load_config(base).dtype or torch.float32
    name = str(dtype).removeprefix("torch.")
    has_start = fingerprint(last.source) == (last.source_fingerprint or 0)
    starts = dict.fromkeys([base, last.source] if has_start else [base])
    kept = min(_share_kept(model, _load(start), dtype) for start in starts)
    finding = f"The weights are in {name}, which keeps {kept:.0%} of what training changed."
    if args.precision == "auto" and dtype != torch.float32 and (kept < 0.9 or not has_start):
        dtype = torch.float32
        cause = f"would keep only {kept:.0%} of what training changed" if kept < 0.9 else "might lose the last update"
        finding = f"The weights are in float32, since {name} {cause}."
    elif kept < 0.9:
        print(f"warning: rounding loses {1 - kept:.0%} of what training changed. Add --precision fp32")
    model.to(dtype)
    require(all(w.isfinite().all() for w in model.parameters()), f"the weights do not fit {name}; add --precision fp32")
    model.save_pretrained(folder)
    if dtype == torch.float32:
        finding += (
            ' Load them with `dtype="float32"` in transformers, and give vLLM `--dtype float32`, or it rounds them.'
        )
    return [finding]


def _lora_ranks(links: list[Link], base: str) -> list[int]:
    """The ranks to try: the sum over the stages since `base`, and multiples of it if some of those are unknown."""
    identity = fingerprint(base)
    total = 0
    for link in links:
        remedy = f"pass --base {link.folder}, or " if total else ""
        require(link.args.get("lora_rank"), f"{link.folder} was not trained with LoRA; {remedy}leave out --adapter")
        total += link.args["lora_rank"]
        if link.source == base or link.source_fingerprint == identity:
            return [total]
    return [total * factor for factor in (1, 2, 4, 8)]


@torch.no_grad()
def _save_adapter(args: Args, links: list[Link], base: str, folder: Path, tokenizer: Any) -> list[str]:
    ranks = _lora_ranks(links, base)
    require(importlib.util.find_spec("peft"), "--adapter needs peft: pip install peft")
    import peft

    model = _load(args.model)
    adapted = with_adapter(model, _load(base), ranks)
    config = adapted.peft_config["default"]
    adapted.save_pretrained(folder, save_embedding_layers=False)
    config.base_model_name_or_path = hub_id(base) or _relative_name(base)
    config.inference_mode = True
    config.save_pretrained(folder)
    model.generation_config.save_pretrained(folder)
    del adapted

    text = tokenizer.encode("The ferry left late, as a lorry had broken down on the ramp.")[-16:]
    ids = torch.tensor([[*text, tokenizer.eos_token_id, *text]])
    plain = _load(base).double()  # in float32, Pythia's own rounding can be as large as a small update
    before = plain(ids).logits
    expected = model.double()(ids).logits
    found = peft.PeftModel.from_pretrained(plain, folder).double()(ids).logits
    error = (found - expected).norm() / (expected - before).norm()
    require(error < 0.01, f"the adapter's logits miss the model's by {error:.1%} of what training changed")
    largest = (found - expected).abs().max()
    finding = f"The adapter has rank {config.r}, and its logits are within {largest:.0e} of the merged model's."
    return [finding, *_adapter_notes(config, model.generation_config.eos_token_id)]


def _relative_name(base: str) -> str:
    """For a local base. It cannot be taken for a Hub id, and shows nothing above the folder that we are in."""
    path = Path(base).resolve()
    return f"./{path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path.name}"


def _adapter_notes(config: Any, stop_ids: list[int]) -> list[str]:
    """peft and vLLM both take their end tokens from the base, which may not end a turn where this model does."""
    base = None if config.base_model_name_or_path.startswith("./") else config.base_model_name_or_path
    loading = [
        "Load it like this, with the tokenizer and the end tokens of this folder."
        + ("" if base else " The base model is not on the Hub, so `BASE` is the path of your own copy."),
        "```python\nfrom peft import PeftModel\nfrom transformers import AutoModelForCausalLM, GenerationConfig\n\n"
        f'base = AutoModelForCausalLM.from_pretrained({json.dumps(base) if base else "BASE"}, dtype="float32")\n'
        "base.generation_config = GenerationConfig.from_pretrained(THIS_FOLDER)\n"
        "model = PeftModel.from_pretrained(base, THIS_FOLDER)\n```",
    ]
    rank = next((rank for rank in _VLLM_RANKS if rank >= config.r), None)
    if config.trainable_token_indices or not rank:
        cause = "it holds a fitted row for the end token" if rank else "its rank is over 512"
        return [*loading, f"vLLM cannot load this adapter, since {cause}. For vLLM, export again without `--adapter`."]
    flags = f"`--enable-lora --max-lora-rank {rank} --lora-modules NAME=THIS_FOLDER --tokenizer THIS_FOLDER`"
    return [
        *loading,
        f"Serve it by giving vLLM the base and {flags}, and send `stop_token_ids={stop_ids}` with each request.",
    ]


def _copy_inherited(model: str, base: str, folder: Path) -> Record:
    """Copy the processor's and the tokenizer's files, and the licence. Returns that, as the base's card names it."""
    for path in [*rl.model_files(base, f"{_SIDE_FILES} {_LICENCES}"), *rl.model_files(model, _SIDE_FILES)]:
        shutil.copyfile(path, folder / path.name)
    with suppress(Exception):  # the base has no card, or one that does not parse
        named = metadata_load(rl.model_files(base, "README.md")[0]) or {}
        return {key: value for key, value in named.items() if key in ("license", "license_name", "license_link")}
    return {}


def _replace(staged: Path, folder: Path) -> None:
    """The file that makes a folder load leaves first and arrives last, so that no mix of two exports ever loads."""
    earlier = json.loads((folder / _MANIFEST).read_text()) if (folder / _MANIFEST).exists() else []
    names = sorted(files_in(staged), key=lambda name: name in ("config.json", "adapter_config.json"))
    mask = os.umask(0)
    os.umask(mask)
    rl.write_jsonl(folder / _MANIFEST, [sorted({*earlier, *names})])  # type: ignore[list-item]
    present = files_in(folder)
    displaced = {name for name in present if name in (*earlier, *names) or re.search(r"-kept-\d+", name)}
    for name in sorted(displaced, key=lambda name: "config.json" not in name):
        if (folder / ".written.json").exists() or not name.endswith(".safetensors"):  # older exports kept no hashes
            files.make_room(present[name], Path(f"{folder.resolve()}-kept"))  # outside what is to be shared
        present[name].unlink(missing_ok=True)
    for name in names:
        (staged / name).chmod(0o666 & ~mask)  # readable as any new file is
        files.move_in(staged / name, folder / name)
    rl.write_jsonl(folder / _MANIFEST, [names])  # type: ignore[list-item]


def main(args: Args) -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    folder = args.output_dir
    tokenizer = load_tokenizer(args.model, use="sample")
    links = lineage(args.model)
    require(links, f"{args.model} has no provenance.json that fits it, and no args.json, so its history is unknown")
    require(stage_of(links[0].record) is not table.RM, f"{args.model} is a reward model; share its folder as it is")
    base = args.base or links[-1].source
    is_found = (content := fingerprint(base)) and links[-1].source_fingerprint in (None, content)
    require(args.base or is_found, f"the start model {base} is gone or has changed; name it with --base")
    load_tokenizer(base, use="sample")
    others = [path for path in folder.glob("*") if not path.name.startswith((".lock", ".partial"))]
    remedy = "choose another --output-dir"
    require(not others or (folder / _MANIFEST).exists(), f"{folder} holds files that are no earlier export; {remedy}")
    require(folder.resolve() != Path(base).resolve(), f"{base} is an input; {remedy}")

    with files.sole_writer(folder), ExitStack() as on_leaving, explained(f"cannot export to {folder}"):
        remove(folder.glob(".partial*"))  # what a killed export left
        staged = folder / ".partial"
        staged.mkdir()
        on_leaving.callback(shutil.rmtree, staged)
        print(f"comparing {args.model} with {base}", flush=True)
        header = _copy_inherited(args.model, base, staged)
        if args.adapter:
            notes = _save_adapter(args, links, base, staged, tokenizer)
        else:
            notes = _save_model(args, links[0], base, staged)
        tokenizer.save_pretrained(staged)
        if not (header or matching(staged, _LICENCES)):
            notes.append("No licence was found with the start model. Check its terms before you share this one.")
        header["library_name"] = "peft" if args.adapter else "transformers"
        card = card_text(folder.resolve().name, args.model, links, base, header, notes, args.quote)
        (staged / "README.md").write_text(card, encoding="utf-8", errors="replace")
        _replace(staged, folder)
    for line in warning_lines(links, args.quote):
        if line.startswith(" "):  # the others say that there is none
            print(f"warning: {line.strip()}")
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    print(f"{notes[0]}\nsaved {folder}: {size / 1e6:.0f} MB. Its card, README.md, says how to load it")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
