#!/usr/bin/env bash
# ./run.sh                                          the laptop demo
# ./run.sh reviews                                  reward hacking on a real model, distilgpt2
# ./run.sh custom --model M --dataset PAIRS         your own pairs; or add --reward-model R, or --gold G
# ./run.sh tldr-pythia-1b                           the paper's main setting, for 8 GPUs
# ./run.sh custom --help                            every flag, and the paper's other settings
# ./run.sh compare RUN                              choose a model by your own blind votes
# ./run.sh export MODEL --output-dir OUT            make a model fit to share
# ./run.sh install                                  install all that a GPU node needs, on a machine that is online
# ./run.sh test [flags]                             the tests; flags go to pytest
set -euo pipefail
if [[ ${1:-} == --help || ${1:-} == -h || ${1:-} == help ]]; then
  sed -n 's/^# \(\.\/run\.sh\)/\1/p' "$0"
  exit
fi
home=$(cd "$(dirname "$(readlink -f "$0")")" && pwd)
venv=$home/.venv

extras=openai,lora
if [[ ${1:-} == test || ${1:-} == install ]]; then extras=dev; fi
if [[ ${1:-} == install ]] || nvidia-smi --list-gpus 2>/dev/null | grep GPU >/dev/null; then extras+=,vllm; fi

if [[ ! -x $venv/bin/pip ]]; then
  python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: Python 3.11 or later is needed; set PYTHON")'
  if "$python" -c 'import ensurepip' 2>/dev/null; then
    "$python" -m venv "$venv"
  else # as on Colab, and on Debian without python3-venv
    "$python" -m venv --without-pip "$venv"
    "$python" -m pip --python "$venv/bin/python" install pip
  fi
fi
version=$(cat "$home/requirements.txt" "$home/pyproject.toml" | cksum | cut -d' ' -f1)
if [[ ! -e $venv/installed-$extras-$version && ! -e $venv/installed-${extras/openai,lora/dev}-$version &&
  ! -e $venv/installed-dev,vllm-$version ]]; then
  if ! (cd "$home" && "$venv/bin/pip" install -r requirements.txt -e ".[$extras]"); then
    echo "error: the installation failed. If this machine is offline, run ./run.sh install on one that is not" >&2
    exit 1
  fi
  touch "$venv/installed-$extras-$version"
fi

export PATH=$venv/bin:$PATH # vLLM looks for ninja there
case ${1:-} in
  install) echo "installed in $venv" ;;
  test) cd "$home" && exec "$venv/bin/python" -m pytest --numprocesses 2 "${@:2}" ;;
  compare | export) exec "$venv/bin/python" "$home/experiments/$1.py" "${@:2}" ;;
  *) exec "$venv/bin/python" "$home/experiments/pipeline.py" "$@" ;;
esac
