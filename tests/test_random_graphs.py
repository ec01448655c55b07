from random_graphs import outcome


def test_a_few_random_graphs_work_on_the_emulated_board(tmp_path):
    assert [outcome(seed, tmp_path) for seed in range(4)] == ["works"] * 4
