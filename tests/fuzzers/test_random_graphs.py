import pytest

from tests.fuzzers import random_tasks
from tests.fuzzers.random_graphs import outcome


def test_a_few_random_graphs_work_on_the_emulated_board(tmp_path):
    assert [outcome(seed, tmp_path) for seed in range(2)] == ["works"] * 2


@pytest.mark.parametrize("seed", [10, 6, 7, 13, 14], ids=random_tasks.TASKS)
def test_a_random_task_keeps_its_budget_on_fresh_samples(seed, tmp_path):
    verdict, figures = random_tasks.outcome(seed, tmp_path).split(": ")[:2]
    lost = max(map(float, figures.partition("lost ")[2].split(", ")))
    assert verdict == "within" or (verdict == "unproven" and lost <= random_tasks.BUDGET)


def test_a_task_that_int8_cannot_hold_is_over_its_budget_and_blames_the_input(tmp_path):
    outcome = random_tasks.outcome(1, tmp_path)  # its raw units are pooled before they are scaled
    assert outcome.startswith("over") and "256 steps of input" in outcome
