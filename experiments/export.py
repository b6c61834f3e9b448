"""Make a trained policy fit to share: in its start model's precision or as a PEFT adapter, with a model card.

    python experiments/export.py runs/grpo --output-dir shared
    python experiments/export.py runs/grpo --output-dir shared --adapter

Nothing is uploaded.
"""

import importlib.util
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
import transformers
import tyro

from experiments._internal import files
from experiments._internal.adapters import with_adapter
from experiments._internal.card import public_name, write_card
from experiments._internal.lineage import Link, lineage
from experiments._internal.runs import stage_of
from experiments._internal.stages import require, rl

_DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}
_MANIFEST = ".exported.json"  # the files that we wrote, which a later export may replace


@dataclass
class Args:
    model: tyro.conf.Positional[str]
    """The output folder of sft.py or of RL, or a kept step in it."""
    output_dir: Path
    """Receives the model or adapter, its tokenizer and README.md. An earlier export there is replaced."""
    adapter: bool = False
    """Write a PEFT adapter for --base. Every stage since then must have used LoRA."""
    base: str | None = None
    """By default the model that the chain of stages began with."""
    precision: Literal["base", "bf16", "fp16", "fp32"] = "base"
    """Of the saved model. An adapter is always float32."""


def _load(name: str) -> Any:
    return rl.load_weights(transformers.AutoModelForCausalLM, name)[0].to("cpu")


@torch.no_grad()
def _share_kept(model: Any, base: Any, dtype: torch.dtype) -> float:
    """How much of the update survives rounding: the rounded update's length along the true one."""
    along = whole = 0.0
    starts = dict(base.named_parameters())
    for name, weight in model.named_parameters():
        require(name in starts and starts[name].shape == weight.shape, "--base is another kind of model")
        rounded = weight.to(dtype).float()
        require(rounded.isfinite().all(), f"{name} does not fit in {dtype}; add --precision fp32")
        change = weight - starts[name]
        along += ((rounded - starts[name]) * change).sum().item()
        whole += change.square().sum().item()
    return along / whole if whole else 1.0


def _save_model(args: Args, base: str, folder: Path) -> str:
    model = _load(args.model)
    stored = transformers.AutoConfig.from_pretrained(base).dtype
    dtype = _DTYPES.get(args.precision) or stored or torch.float32
    kept = _share_kept(model, _load(base), dtype)
    model.to(dtype).save_pretrained(folder)
    finding = f"The weights are in {str(dtype).removeprefix('torch.')}, which keeps {kept:.0%} of the update."
    if kept < 0.8:
        print(f"warning: rounding loses {1 - kept:.0%} of what training changed. Add --precision fp32")
    return finding


def _lora_ranks(links: list[Link], base: str) -> list[int]:
    """The ranks to try: the sum over the stages since `base`, and multiples of it if some of those are unknown."""
    identity = rl.fingerprint(base)
    total = 0
    for link in links:
        remedy = f"pass --base {link.folder}, or " if total else ""
        require(link.args.get("lora_rank"), f"{link.folder} was not trained with LoRA; {remedy}leave out --adapter")
        total += link.args["lora_rank"]
        if link.source == base or link.record.get("fingerprints", {}).get(link.source_flag) == identity:
            return [total]
    return [total * factor for factor in (1, 2, 4, 8)]


@torch.no_grad()
def _save_adapter(args: Args, links: list[Link], base: str, folder: Path, tokenizer: Any) -> str:
    ranks = _lora_ranks(links, base)
    require(importlib.util.find_spec("peft"), "--adapter needs peft: pip install peft")
    import peft

    model = _load(args.model)
    adapted = with_adapter(model, _load(base), ranks)
    config = adapted.peft_config["default"]
    config.base_model_name_or_path = public_name(base)
    adapted.save_pretrained(folder, save_embedding_layers=False)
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
    return f"The adapter has rank {config.r}, and its logits are within {largest:.0e} of the merged model's."


def _replace(staged: Path, folder: Path) -> None:
    """Move the new files in, readable as any new file is, and only then remove what is left of the last export."""
    earlier = json.loads((folder / _MANIFEST).read_text()) if (folder / _MANIFEST).exists() else []
    names = [str(path.relative_to(staged)) for path in sorted(staged.rglob("*")) if path.is_file()]
    mask = os.umask(0)
    os.umask(mask)
    (folder / _MANIFEST).write_text(json.dumps(sorted({*earlier, *names})))
    for name in names:
        (staged / name).chmod(0o666 & ~mask)
        files.move_in(staged / name, folder / name)
    for path in (
        path for path in list(folder.rglob("*")) if str(path.relative_to(folder)) in set(earlier) - set(names)
    ):
        files.make_room(path)
        path.unlink(missing_ok=True)
    (folder / _MANIFEST).write_text(json.dumps(names))


def main(args: Args) -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    folder = args.output_dir
    tokenizer = rl.load_tokenizer(args.model, use="sample")
    links = lineage(args.model)
    require(links, f"{args.model} has no args.json from one of the full stages, so its history is unknown")
    require(stage_of(links[0].record) != "train_rm", f"{args.model} is a reward model; share its folder as it is")
    base = args.base or links[-1].source
    require(args.base or rl.fingerprint(base), f"the start model {base} cannot be found; name it with --base")
    rl.load_tokenizer(base, use="sample")
    is_free = not folder.exists() or (folder / _MANIFEST).exists() or set(os.listdir(folder)) <= {".lock"}
    require(is_free, f"{folder} holds files that are no earlier export; choose another --output-dir")
    require(folder.resolve() != Path(base).resolve(), f"{base} is an input; choose another --output-dir")

    with rl.sole_writer(folder), tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staged = Path(name)
        print(f"comparing {args.model} with {base}", flush=True)
        if args.adapter:
            finding = _save_adapter(args, links, base, staged, tokenizer)
        else:
            finding = _save_model(args, base, staged)
        tokenizer.save_pretrained(staged)
        write_card(staged / "README.md", folder.resolve().name, args.model, links, base, args.adapter, [finding])
        _replace(staged, folder)
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    print(f"{finding}\nsaved {folder}: {size / 1e6:.0f} MB, with its card in README.md")


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
