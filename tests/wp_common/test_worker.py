"""A child that fails in any way gives one message, and the next job a working child."""

import errno
import pickle

import pytest

from wp_common.worker import WorkerFailed, run_in_child

SCRIPT = """
import os, sys, time
import numpy as np
from wp_common.worker import serve
serve(lambda code: [[np.array(eval(code))]])
"""


def test_every_kind_of_failure_is_named(tmp_path, monkeypatch):
    (script := tmp_path / "child.py").write_text(SCRIPT)
    for code, seconds, said in (
        ("1 / 0", None, "division by zero"),
        ("sys.exit('first\\nsecond')", None, "^first$"),
        ("os._exit(1)", None, "it aborted"),
        ("time.sleep(60)", 0.01, "more than 0.01 seconds"),
    ):
        with pytest.raises(WorkerFailed, match=said):
            run_in_child(script, (code,), seconds)
    assert run_in_child(script, ("print('noise') or 6 * 7",))[0].tolist() == [42]

    def write_to_a_dead_child_on_windows(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(pickle, "dump", write_to_a_dead_child_on_windows)
    with pytest.raises(WorkerFailed, match="it aborted"):
        run_in_child(script, ("1",))
