"""Keeps the finished stages of training in the checkpoint folder, beside the one under way."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import keras

from wp_common.files import require_writable, write_files
from wp_compress.recipe import Recipe
from wp_compress.samples import Split
from wp_keras.training.checkpoints import fingerprint, foreign_checkpoint, remove_files

_FINGERPRINT = "wp-run.sha256"


class Stages:
    def __init__(self, recipe: Recipe, split: Split) -> None:
        folder, samples = recipe.options.checkpoint, split.data.training
        self.folder, self.count = Path(folder) if folder else None, 0
        self._fingerprint = b""
        if self.folder:
            asked = (
                replace(recipe.options, checkpoint=None, metric=None),
                recipe.task,
                len(split.held_out),
            )
            arrays = [*(t.data for t in recipe.given.graph.tensors()), *samples.x, samples.y]
            self._fingerprint = fingerprint(asked, [each for each in arrays if each is not None])
            path = self.folder / _FINGERPRINT
            require_writable(path)
            if path.exists() and path.read_bytes() != self._fingerprint:
                raise foreign_checkpoint(self.folder)

    @contextlib.contextmanager
    def next(self, model: keras.Model) -> Iterator[bool]:
        """Says whether `model` is yet to be trained. If not, it has been given its weights."""
        self.count += 1
        if not self.folder:
            yield True
        elif (path := self.folder / _name(self.count)).exists():
            try:
                model.load_weights(path)
            except (OSError, ValueError, KeyError) as error:
                raise foreign_checkpoint(self.folder) from error
            yield False
        else:
            write_files({self.folder / _FINGERPRINT: self._fingerprint})
            yield True
            with tempfile.TemporaryDirectory() as scratch:
                model.save_weights(staged := Path(scratch) / path.name)
                write_files({path: staged.read_bytes()})

    def remove(self) -> None:
        if self.folder and self.count:
            remove_files(self.folder, [_FINGERPRINT, *map(_name, range(1, self.count + 1))])


def _name(stage: int) -> str:
    return f"wp-stage-{stage}.weights.h5"
