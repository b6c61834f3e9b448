"""The two laptop tasks' files, and the demo's gold."""

import pytest
from support import read_jsonl, write_jsonl

from experiments import demo_task, reviews_task


def test_the_demo_gold_by_hand():
    responses = ["dog cat rent boss", "dog dog", "dog car", "the dog honestly", ""]
    assert demo_task.gold(["dog the cat rent boss TL;DR:"] * 5, responses) == [4, 0, 0, 0.4, 0]


@pytest.mark.parametrize("task", [demo_task, reviews_task])
def test_a_task_leaves_a_file_of_the_same_name_alone(task, tmp_path):
    write_jsonl(tmp_path / "posts.jsonl", [{"prompt": "mine"}])
    with pytest.raises(SystemExit, match="holds something else"):
        task.main(task.Args(tmp_path))
    assert read_jsonl(tmp_path / "posts.jsonl") == [{"prompt": "mine"}]
