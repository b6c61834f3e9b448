#!/usr/bin/env bash
# ./run.sh                                          the laptop demo
# ./run.sh reviews                                  reward hacking on a real model, distilgpt2
# ./run.sh custom --model M --dataset PAIRS         your own pairs; or add --reward-model R, or --gold G
# ./run.sh PRESET [flags]                           a setting of the paper; ./run.sh --help lists them
# ./run.sh test [flags]                             the tests; flags go to pytest
set -euo pipefail
home=$(cd "$(dirname "$(readlink -f "$0")")" && pwd)
venv=$home/.venv

extras=openai,lora
if [[ ${1:-} == test ]]; then extras=dev; fi
if nvidia-smi --list-gpus 2>/dev/null | grep GPU >/dev/null; then extras+=,vllm; fi

if [[ ! -x $venv/bin/pip ]]; then
  python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: Python 3.11 or later is needed; set PYTHON")'
  "$python" -m venv "$venv"
fi
installed="$venv/installed-$extras-$(cat "$home/requirements.txt" "$home/pyproject.toml" | cksum | cut -d' ' -f1)"
if [[ ! -e $installed ]]; then
  (cd "$home" && "$venv/bin/pip" install -r requirements.txt -e ".[$extras]")
  touch "$installed"
fi

export PATH=$venv/bin:$PATH # vLLM looks for ninja there
if [[ ${1:-} == test ]]; then
  cd "$home"
  exec "$venv/bin/python" -m pytest --numprocesses 2 "${@:2}"
fi
SIGNCERT_HOME=$home exec "$venv/bin/python" "$home/experiments/pipeline.py" "$@"
