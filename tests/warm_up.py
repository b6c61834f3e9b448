"""Imported once by the process that every launched script is forked from, so that none repeats this work."""

import tyro
from transformers.conversion_mapping import get_checkpoint_conversion_mapping

get_checkpoint_conversion_mapping("llama")
tyro.cli(int, args=["0"])
