import pytest

from tests.fuzzers import random_tasks
from tests.fuzzers.random_graphs import outcome


def test_a_few_random_graphs_work_on_the_emulated_board(tmp_path):
    assert [outcome(seed, tmp_path) for seed in range(2)] == ["works"] * 2


# Int8 alone takes 0.65 points from the task of one logit. To prove that this is under 1 takes more
# samples than can be held out, so that task has a validation split.
@pytest.mark.parametrize(
    ("seed", "validation"), [(10, 0), (6, 1000), (7, 0), (13, 0), (14, 0)], ids=random_tasks.TASKS
)
def test_a_random_task_keeps_its_budget_on_fresh_samples(seed, validation, tmp_path):
    outcome = random_tasks.outcome(seed, tmp_path, validation)
    assert outcome.startswith("within"), outcome


def test_a_task_that_int8_cannot_hold_is_over_its_budget_and_blames_the_input(tmp_path):
    outcome = random_tasks.outcome(1, tmp_path)  # its raw units are pooled before they are scaled
    assert outcome.startswith("over") and "256 steps of input" in outcome
