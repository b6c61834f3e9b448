"""Every source of records: files as people save them, folders, globs, URLs and the Hub."""

import csv
import glob
import io
import itertools
import json
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import datasets
import fsspec.compression
import pyarrow.parquet

from experiments._internal.files import first_record
from experiments._internal.messages import explained

from grpo_signcert import require

Records = Iterator[tuple[str, Any]]  # each with its place in a file, for messages
Lines = Callable[[], Iterable[str]]  # each call starts again

SIZE_LIMIT = 2**33  # bytes in one file
PACKINGS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7z": "xz", b"\x28\xb5\x2f": "zstd"}  # by first bytes
SPLIT_WORDS = {"train": "train(ing)?", "validation": "validation|valid|val|dev", "test": "test(ing)?|eval(uation)?"}
DATA_FILE = re.compile(r"\.(jsonl?|ndjson|parquet|[ct]sv|xlsx?|ods)(\.\w+)?$|\.(gz|bz2|xz|zst)$", re.IGNORECASE)
NOT_DATA = re.compile(r"(^|/)(\.|__)|(^|/)(dataset_infos?|config|args|summary)\.json$")

NAMES = {  # of each column. The first that a record has is used
    "messages": ("messages", "conversations", "conversation"),
    "prompt": ("prompt", "post", "instruction", "question", "query", "problem", "input"),
    "completion": ("response", "completion", "output", "answer", "summary", "gold_response", "solution", "target"),
    "chosen": ("chosen", "preferred_output", "chosen_response", "response_chosen"),
    "rejected": ("rejected", "non_preferred_output", "rejected_response", "response_rejected"),
    "system": ("system", "system_prompt"),
}
KNOWN_COLUMNS = {*itertools.chain(*NAMES.values()), "history", "context", "tools", "summaries", "output_1"}
KNOWN_COLUMNS |= {"reference_response"}


class WrittenFloat(float):
    """A JSON number that still reads as it was written, where it serves as text: 1.50 stays "1.50"."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> Any:
        return float, (float(self),)  # a stage cannot import this class


def column_name(name: str) -> str:
    return "_".join(name.lower().split())


def _numbered(source: str, records: Iterable[Any]) -> Records:
    return ((f"{source}, row {number}", record) for number, record in enumerate(records, 1))


def _up_to(limit: int, parts: Iterable[Any], size: Callable[[Any], int] = len) -> Iterator[Any]:
    total = 0
    for part in parts:
        total += size(part)
        if total > limit:
            raise OSError(f"it holds over {limit >> 20} MB, the limit for such a file; unpack or split it")
        yield part


def _read_all(file: Any, limit: int) -> bytes:
    content = io.BytesIO()
    content.writelines(_up_to(limit, iter(partial(file.read, 2**24), b"")))
    return content.getvalue()


def _read_csv(source: str, lines: Lines) -> Records:
    """Every cell stays text. The header is the early line, and its separator, with the most columns that we know."""
    top = list(itertools.islice(lines(), 10))

    def likeness(candidate: tuple[int, str]) -> tuple[int, int, int]:
        number, separator = candidate
        cells = [column_name(cell.replace('"', "")) for cell in top[number][:1000].split(separator)]
        known = KNOWN_COLUMNS.intersection(cells) if len(cells) > 1 or cells[0] in NAMES["prompt"] else ()
        return len(known), -number, len(cells)

    def has(pattern: str) -> bool:
        return any(map(re.compile(pattern).search, lines()))

    first, separator = max(itertools.product(range(len(top)), ",;\t|"), key=likeness, default=(0, ","))
    is_spaced = has(f'[{separator}] +"[^"\n{separator}]') or not has(f"[{separator}][^ \n]")
    csv.field_size_limit(2**31 - 1)
    table = itertools.islice(lines(), first, None)
    reader = csv.reader(table, delimiter=separator, skipinitialspace=is_spaced, strict=True)
    header: list[str] = []
    while True:
        place = f"{source}, line {first + reader.line_num + 1}"
        with explained(place):
            cells = next(reader, None)
        if cells is None:
            return
        if not header:
            header = cells
            names = [column_name(name) for name in header if name.strip()]
            require(len(set(names)) == len(names), f"{place}: two columns have the same name")
        elif "".join(cells).strip() and cells != header:
            require(len(cells) == len(header), f"{place}: {len(cells)} cells under {len(header)} columns")
            yield place, dict(zip(header, cells))


def _read_json(source: str, lines: Lines) -> Records:
    """A row on each line, a list of rows, or an object around such a list."""
    texts: Any = ((f"{source}, line {number}", line) for number, line in enumerate(lines(), 1) if line.strip())
    top = list(itertools.islice(filter(str.strip, lines()), 2))
    is_one = len(top) == 1
    if len(top) == 2 and re.match(r"\s*\[|\s*{\s*\n|.*[\[{]\s*\n", top[0]):  # one document over many lines
        texts, is_one = [(source, "".join(lines()))], True
    for place, text in texts:
        with explained(f"{place} is not valid JSON"):
            value = json.loads(text, parse_float=WrittenFloat)
        if is_one and isinstance(value, dict) and not KNOWN_COLUMNS.intersection(map(column_name, value)):
            lists = [key for key, rows in value.items() if type(rows) is list and rows and type(rows[0]) is dict]
            require(len(lists) < 2, f"{source} holds the lists {lists}; save one list of rows to a file")
            value = value[lists[0]] if lists else value
        yield from _numbered(source, value) if is_one and isinstance(value, list) else [(place, value)]


def read_file(source: str) -> Records:
    """`datasets` would guess types, so that "007" and "NA" change, and it names no line."""
    print(f"reading {source}")
    name = Path(source.partition("?")[0] if "://" in source else source).name.lower()
    is_large = os.path.isfile(source) and os.path.getsize(source) > SIZE_LIMIT
    require(not is_large, f"{source} has over {SIZE_LIMIT >> 30} GB, the limit for one file; split it")
    with explained(f"cannot read {source}"):
        with urlopen(source, timeout=60) if re.match("https?://", source) else fsspec.open(source) as file:
            content = _read_all(file, SIZE_LIMIT)
        limit = min(max(100 * len(content), 2**28), SIZE_LIMIT)  # or a small packed file could fill the memory
        if packing := PACKINGS.get(content[:3]):
            unpack = fsspec.compression.compr.get(packing, lambda file, mode: pyarrow.input_stream(file, packing))
            content = _read_all(unpack(io.BytesIO(content), mode="rb"), limit)
        if content.startswith(b"PAR1"):
            parts = _up_to(limit, pyarrow.parquet.ParquetFile(io.BytesIO(content)).iter_batches(64), sys.getsizeof)
            yield from _numbered(source, (record for part in parts for record in part.to_pylist()))
            return
    is_sheet = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    require(not is_sheet, f"{source} is an Excel spreadsheet or a zip archive; save its rows as CSV or JSON Lines")
    is_nested = content[:3] in PACKINGS or content[257:262] == b"ustar"
    require(not is_nested, f"{source} is a tar archive, or is packed twice; unpack it")

    def lines(errors: str = "strict") -> Iterable[str]:
        return io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), errors)

    try:
        start = next(filter(str.strip, lines()), "")
        all(lines())
    except UnicodeDecodeError:  # legacy code pages cannot be told apart, so we do not guess
        number = next(at for at, line in enumerate(lines("replace"), 1) if "\ufffd" in line)
        raise SystemExit(f"error: {source}, line {number}: not UTF-8 (Windows-1252?); save it as UTF-8") from None
    is_json = ".json" in name or (re.match(r"\s*[\[{]", start) and not re.search(r"\.[ct]sv", name))
    yield from _read_json(source, lines) if is_json else _read_csv(source, lines)


def _read_files(paths: Iterable[Any]) -> Records:
    return (record for path in paths for record in read_file(str(path)))


def prepared(source: str) -> dict[str, Any]:
    """What prepare_data.py noted in this folder, if it made it."""
    return first_record(Path(source, ".prepared.json"))


def split_kind(name: str) -> str | None:
    """train, validation or test, if the name of a split or a file has a word for one."""
    kinds = [kind for kind, words in SPLIT_WORDS.items() if re.search(f"(?<![a-z])({words})(?![a-z])", name.lower())]
    return kinds[0] if kinds else None


def data_files(source: str) -> dict[str, list[str]]:
    """The files of a folder or a glob, by split. A file whose name gives no split is for training."""
    if "://" in source or os.path.isfile(source):
        return {"train": [source]}
    if prepared(source):
        return {split: [f"{source}/{split}.jsonl"] for split in prepared(source)["splits"]}
    root = source if os.path.isdir(source) else os.path.dirname(re.split(r"[*?\[]", source)[0])
    paths = glob.glob(f"{glob.escape(source)}/**" if root == source else source, recursive=True)
    splits = defaultdict(list)
    for path in sorted(filter(os.path.isfile, paths)):
        name = os.path.relpath(path, root or ".")
        if not NOT_DATA.search(name) and (root != source or DATA_FILE.search(name)):
            shard = re.match(r"data/(\w+)-\d{5}-of-\d{5}", name)  # as the Hub names them
            splits[shard[1] if shard else split_kind(name) or "train"].append(path)
    is_one = len(splits) == 1 and root != source  # a glob, like one file, is for training whatever its name
    return {"train" if is_one else split: files for split, files in splits.items()}


def read_tables(source: str) -> dict[str, Records]:
    """The records of each split that the source has."""
    exists = os.path.exists(source)
    is_saved = any(os.path.isfile(f"{source}/{name}") for name in ("state.json", "dataset_dict.json"))
    card = Path(source, "README.md")
    if not (is_saved or os.path.isfile(card) and b"\nconfigs:" in card.read_bytes()) and data_files(source):
        return {split: _read_files(paths) for split, paths in data_files(source).items()}
    name, _, configuration = (source, "", "") if exists else source.partition(":")
    missing = f"there is no file or folder {name} (in {Path.cwd()})"
    is_hub_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not DATA_FILE.search(name)
    require(os.path.exists(name) or is_hub_id, missing)
    remedy = "To pick a configuration, pass --dataset ID:CONFIGURATION"
    with explained(f"cannot load {name}" if os.path.exists(name) else f"{missing}, and loading it from the Hub failed"):
        try:
            builder = None if is_saved else datasets.load_dataset_builder(name, configuration or None)
        except ValueError as error:
            raise SystemExit(f"error: cannot load {name}: {' '.join(str(error).splitlines()[:2])} {remedy}") from None
        if builder and builder.name in ("csv", "json"):
            download = datasets.DownloadManager().download_and_extract
            return {str(split): _read_files(download(list(urls))) for split, urls in builder.config.data_files.items()}
        loaded = datasets.load_from_disk(source) if is_saved else datasets.load_dataset(name, configuration or None)
    splits = loaded if isinstance(loaded, dict) else {"train": loaded}
    return {split: _numbered(f"{source}, split {split}", records) for split, records in splits.items()}
