#!/usr/bin/env bash
# ./run.sh                  the laptop demo
# ./run.sh PRESET [flags]   a setting of the paper, on a GPU node; ./run.sh --help lists them
# ./run.sh test [flags]     the tests; flags go to pytest
set -euo pipefail
cd "$(dirname "$0")"

extras=openai
if [[ ${1:-} == test ]]; then extras=dev; fi
if nvidia-smi --list-gpus 2>/dev/null | grep GPU >/dev/null; then extras+=,vllm; fi

if [[ ! -x .venv/bin/pip ]]; then
  python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: Python 3.11 or later is needed; set PYTHON")'
  "$python" -m venv .venv
fi
installed=".venv/installed-$extras-$(cat requirements.txt pyproject.toml | cksum | cut -d' ' -f1)"
if [[ ! -e $installed ]]; then
  .venv/bin/pip install -r requirements.txt -e ".[$extras]"
  touch "$installed"
fi

if [[ ${1:-} == test ]]; then
  exec .venv/bin/python -m pytest --numprocesses 2 "${@:2}"
fi
exec .venv/bin/python experiments/pipeline.py "$@"
