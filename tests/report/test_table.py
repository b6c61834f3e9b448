"""The table of win rates."""

import re

import pytest

from experiments import plot
from experiments._internal.report import runs


def test_seeds_are_pooled_and_settings_are_kept_apart():
    def run(quantile, win_rate):
        settings = {"method": "signcert", "quantile": quantile, "kl_coef": "0.01", "group_size": "8"}
        return plot.Run(
            settings, {"win_rate": win_rate, "win_rate_interval": [0.1, 0.9], "gold_reward": 1}, [], win_rate
        )

    table = plot.win_rate_table(plot.group_runs([run("0.4", 0.4), run("0.4", 0.5), run("0.4", 0.6), run("0.1", 0.3)]))
    assert re.search(r"SignCert, q 0.4, β 0.01 \| 3 +\| 50.0 ± 24.8 ", table) and "30.0 (10.0 to 90.0)" in table
    assert runs.mean_interval([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * 0.5**0.5), abs=0.01)


def test_a_paired_difference_by_hand():
    first = {seed: {"gold": gold} for seed, gold in enumerate([10.0, 20.0, 30.0, 40.0])}
    ours = {2: {"gold": 33.0}, 0: {"gold": 11.0}, 1: {"gold": 22.0}}
    assert runs.paired_difference(ours, first, "gold") == f"+2.00 ± {4.303 / 3**0.5:.2f}"


def test_the_table_has_the_mean_kl_of_each_runs_last_samples():
    summary = {"win_rate": 0.5, "gold_reward": 1}
    seeds = [plot.Run({"method": "drgrpo"}, summary, [{"kl": 0}, {"kl": kl}], kl) for kl in (3, 4)]
    header, _, row = (line.split("|") for line in plot.win_rate_table(plot.group_runs(seeds)).splitlines()[:3])
    assert (header[5].strip(), row[5].strip()) == ("KL", "3.50")
