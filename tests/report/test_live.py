"""What a user is told while a run goes on, and whether a warning names the true cause."""

import pytest
from support import write_jsonl

from experiments._internal.report import health, live


def leave_run(folder, responses=(" a cat",), steps=12, flags=None, **metrics):
    """An unfinished RL run, with a saved step for each of `responses`."""
    folder.mkdir(exist_ok=True)
    args = {"method": "drgrpo", "kl_coef": 0.01, "quantile": 0.4, "max_new_tokens": 8, **(flags or {})}
    write_jsonl(folder / "args.json", [{"stage": "grpo_signcert", "args": args}])
    usual = {"reward": 0, "entropy": 1, "length": 4, "grad_norm": 1, "flat_groups": 0, "unfinished": 0}
    write_jsonl(folder / "metrics.jsonl", [{"step": step + 1, **usual, **metrics} for step in range(steps)])
    group = {"reference": None, "finished": [True] * 2, "lengths": [4] * 2, "proxy_rewards": [0, 1], "kl": [0, 0]}
    samples = [
        {"step": step, "prompt": f"p{at}", "responses": [f"{text} {at}"] * 2, **group}
        for step, text in enumerate(responses)
        for at in range(8)
    ]
    write_jsonl(folder / "samples.jsonl", samples)
    return folder


def test_the_page_follows_the_samples_and_a_symptom_is_printed_once(tmp_path, capsys):
    run, loop = tmp_path / "rl", " go on go on go on"
    watcher = live.Watcher(tmp_path, [run], is_cut_short=False)
    watcher.look()
    assert not (tmp_path / "report.html").exists()
    for responses, num_warnings in (([" a cat"], 0), ([" a cat", loop], 1), ([" a cat", loop, loop], 0)):
        leave_run(run, responses, steps=len(responses) - 1)
        watcher.look()
        page = (tmp_path / "report.html").read_text()
        assert f"step {len(responses) - 1}, reward" in page and "No run has saved a model yet" in page
        assert capsys.readouterr().out.count("repeat themselves") == num_warnings


@pytest.mark.parametrize(
    "flags, metrics, said, unsaid",
    [
        ({"method": "signcert"}, {"signal_kept": 0}, "--quantile 0.2", "This method"),
        ({"method": "signcert", "quantile": 0.0}, {"signal_kept": 0}, "under 5%", "--quantile"),
        ({"method": "signcert", "own_method": "mine"}, {"signal_kept": 0}, "This method", "--quantile"),
        ({}, {"flat_groups": 1, "grad_norm": 0, "unfinished": 1}, "--max-new-tokens 32", "Check that the reward"),
        ({}, {"flat_groups": 1, "grad_norm": 0}, "Check that the reward", "cut off"),
        ({}, {"grad_norm": 0}, "the method left no advantage", "reward"),
        ({}, {"score_of_1_is_tidy": 0}, "The rule is_tidy had the same mean score", "Run it again"),
    ],
)
def test_a_warning_names_the_true_cause(tmp_path, flags, metrics, said, unsaid):
    [warning] = health.warnings(leave_run(tmp_path / "rl", flags=flags, **metrics))
    assert said in warning and unsaid not in warning.partition(": ")[2]
