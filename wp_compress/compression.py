"""`compress`: all that `wp-convert --data` does."""

import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

import wp_convert
import wp_keras
from wp_common import WeightPoolError
from wp_common.data import Data, Samples
from wp_common.errors import flag, warn
from wp_common.files import PathLike
from wp_common.task import Task
from wp_compress import search
from wp_compress.causes import cause_of_miss
from wp_compress.ends import changed_ends
from wp_compress.frontier import Choice
from wp_compress.menu import Menu
from wp_compress.outcome import Compressed
from wp_compress.preparing import input_ranges, names_in, prepare
from wp_compress.recipe import Recipe
from wp_compress.resuming import Stages
from wp_compress.samples import Split
from wp_compress.trials import Trial, Workshop
from wp_compress.widths import BitSearch
from wp_convert.conversion import check_flash, check_options
from wp_convert.prices import Price
from wp_keras.callback import pool_for
from wp_keras.diagnosis import blame_bits, blame_grid, on_device
from wp_keras.loading import rebuilt
from wp_keras.lowering import lower
from wp_keras.pooling import checked_float_model, layer_names, require_layers, unfreeze
from wp_keras.ranges import keepers_of, store_task
from wp_keras.sensitivity import layer_harms
from wp_keras.settings import PoolSettings, require_whole
from wp_keras.terms import MAX_TERMS
from wp_keras.tracing import trace
from wp_keras.wrapper import wrappers_of
from wp_tflite import Original, is_tflite, read_original

_DEFAULT_EPOCHS = 10
_FEW_HELD_OUT = 100


def compress(
    model: Any,
    data: Any,
    *,
    accuracy_budget: float | None = None,
    epochs: int | None = None,
    terms: int | None = None,
    optimize: str = "speed",
    board: str | None = None,
    kernel: str = "auto",
    lut: str = "auto",
    activation_bits: int | None = None,
    checkpoint: PathLike | None = None,
    search_bits: str | None = None,
    search_epochs: int | None = None,
    pixel_range: Sequence[float] | None = None,
    ram: int | None = None,
    flash: int | None = None,
    class_names: Sequence[str] | None = None,
    **pooling: Any,
) -> Compressed:
    """Pool `model` for the fastest, or the smallest, network that loses at most the budget.

        result = wp_compress.compress(model, (x, y), epochs=0, board="nucleo_f207zg")
        result.save("model.tflite")
        print(result.conversion.report, result.summary, sep="\\n")

    The arguments are those of `wp-convert`. Where the budget cannot be met, the result is the best
    that was found, with a warning, and its `within_budget` is false.

    Args:
        model: A Keras model, or any file that `load_model` reads. A pooled one keeps its terms.
        data: A path, an array of samples, a pair (x, y), or a `wp_common.data.Data`.
        accuracy_budget: In points for classes, and otherwise in percent of the output's
            variance. 1 by default.
        epochs: Of fine-tuning: 10 by default, or none for a pooled model.
        terms: The same number for all pooled layers, in place of the search.
        pixel_range: What pixels of 0 and 255 were in training, such as (0, 1).
        class_names: By default those of the subfolders, if the data is a folder of images.
        pooling: `pool_size`, `group_size`, `lut_bits`, `sum_limit`, `mirrored`, `distance`,
            `sparse`, `pool_dense`, `pool_first` and `keep_int8`, as for `pool_model`.
    """
    check_options(activation_bits, kernel, optimize, lut, ram)
    check_flash(flash, board)
    budget = 1.0 if accuracy_budget is None else accuracy_budget
    if not 0 <= budget < np.inf:
        raise WeightPoolError(f"The accuracy budget is {budget}; give 0 or more points.")
    require_whole("epochs", epochs or 0, 0, 1_000_000)
    options: dict[str, Any] = {
        "board": board,
        "activation_bits": activation_bits,
        "kernel": kernel,
        "lut": lut,
    }
    options |= {"optimize": optimize, "ram": ram}
    bits = BitSearch(search_bits, search_epochs, options)
    original = read_original(model) if isinstance(model, str | Path) and is_tflite(model) else None
    if original:
        model = rebuilt(original, data)
    elif isinstance(model, str | Path):
        model = wp_keras.load_model(model, data)
    else:
        model = wp_keras.with_sizes_from(model, data)
    if is_pooled := bool(keepers_of(model)):
        given = {**pooling, "terms": terms, "accuracy_budget": None if bits else accuracy_budget}
        for name in (name for name, value in given.items() if value is not None):
            raise WeightPoolError(
                f"The model is pooled already; give the float model, or leave out {flag(name)}."
            )
    else:
        model = checked_float_model(model)
    data, task = prepare(model, data, pixel_range, original)
    bits.require_labels(task)
    names = names_in(data, task, model) if class_names is None else class_names
    # Only if given, as the options are part of what a checkpoint is known by.
    options |= {k: v for k, v in (("flash", flash), ("class_names", names)) if v is not None}
    if is_pooled:
        result = _tune_pooled(model, task, data, options, epochs or 0, checkpoint, bits, budget)
    else:
        recipe = _recipe(model, task, options, **pooling)
        epochs = _DEFAULT_EPOCHS if epochs is None else epochs
        result = _pool_float(recipe, data, terms, epochs, checkpoint, bits, budget, original)
    result.summary = input_ranges(model, data) + result.summary
    if original:
        result.changed_ends = changed_ends(original, result.conversion.model)
        result.summary = "\n".join([result.summary, *result.changed_ends])
    return result


def _recipe(
    model: keras.Model,
    task: Task,
    options: dict[str, Any],
    pool_dense: bool = False,
    pool_first: bool = False,
    keep_int8: Collection[str] = (),
    **settings: Any,
) -> Recipe:
    keep_int8 = layer_names(keep_int8)
    require_layers(model, keep_int8)
    return Recipe(model, PoolSettings(**settings), pool_dense, pool_first, keep_int8, options, task)


def _pool_float(
    recipe: Recipe,
    data: Data,
    terms: int | None,
    epochs: int,
    checkpoint: PathLike | None,
    bits: BitSearch,
    budget: float,
    original: Original | None,
) -> Compressed:
    searches = terms is None and bool(recipe.candidates)
    share = (0.2 if epochs else 0.3) if searches or bits else min(0.1, 1000 / len(data.training))
    split = Split(data.training, lower(trace(recipe.model)), share, trains=epochs > 0)
    asked = (dataclasses.replace(recipe, model=None), terms, epochs, budget, len(data.training))
    labels = [] if data.training.y is None else [data.training.y]
    stages = Stages(checkpoint, asked, [*recipe.model.get_weights(), *data.training.x, *labels])
    if searches:
        menu = Menu(recipe, [x[:4] for x in split.fitting.x])
        workshop = Workshop(recipe, split, stages)
        best, trials = _search(
            recipe, menu, workshop, split.fitting, epochs, budget / (1 + bool(bits))
        )
    else:
        count = require_whole("terms", 1 if terms is None else terms, 1, MAX_TERMS)
        choice = Choice(dict.fromkeys(recipe.usual_layers(), count), 0.0, Price(0, 0, 0), 0.0)
        recipe.rehearse(choice.pooled)
        workshop = Workshop(recipe, split, stages)
        trials = [workshop.untrained(choice)]
        choice = choice._replace(harm=trials[0].estimate.loss)
        trials += [workshop.trained(choice, epochs)] if epochs and choice.pooled else []
        best = min(trials, key=lambda trial: trial.estimate.loss)
    if bits and best.choice.pooled:
        left = max(budget - best.estimate.loss, 0) if searches else budget
        bits.run(best.model, recipe.model, split.held_out, workshop.training, left)
        best = workshop.measured(best.choice, best.model, best.trained)
    if searches:
        search.annotate(best, trials, menu, budget)
    if len(split.held_out) < _FEW_HELD_OUT:
        warn(
            f"Only {len(split.held_out)} samples could be held out, so the loss is a rough guess; "
            "give 1,000 samples or more."
        )
    result = Compressed(best.model, best.conversion, was_float=True, original=original)
    if data.train and data.test:
        tested = result.compare(recipe.model, recipe.task, data.test, "test", budget)
    else:
        seen = result.compare(recipe.model, recipe.task, split.held_out, "held-out", budget)
        tested = seen if original else None  # the search knew only its float form
    facts = best, recipe, workshop, split.fitting, result.output_error, terms is not None
    result.hold_to(
        budget, best.estimate, tested, workshop.judge.unit, lambda: cause_of_miss(*facts)
    )
    stages.remove()
    return result


def _search(
    recipe: Recipe, menu: Menu, workshop: Workshop, fitting: Samples, epochs: int, budget: float
) -> tuple[Trial, list[Trial]]:
    widest = recipe.copy({layer.name: MAX_TERMS for layer in recipe.candidates})
    workshop.pool = pool_for(wrappers_of(widest), seed=0)
    menu.harms = layer_harms(widest, fitting.x, *workshop.pool, workshop.judge.harm)
    trials = search.untrained(menu, budget, workshop.untrained)
    if not any(trial.passes(budget) for trial in trials) and menu.pack():
        trials = search.untrained(menu, budget, workshop.untrained)
    if epochs:
        trials += search.trained(menu, budget, trials, epochs, workshop.trained)
    menu.warn_if_packed()
    return search.best(trials, budget), trials


def _tune_pooled(
    model: keras.Model,
    task: Task,
    data: Data,
    options: dict[str, Any],
    epochs: int,
    checkpoint: PathLike | None,
    bits: BitSearch,
    budget: float,
) -> Compressed:
    pooled = keras.models.clone_model(model)
    pooled.set_weights(model.get_weights())
    for keeper in keepers_of(pooled):
        keeper.findings = () if epochs else keeper.findings
    if epochs:
        unfreeze(pooled)
    for wrapper in wrappers_of(pooled):
        wrapper.activation_bits = options["activation_bits"] or wrapper.activation_bits
    wp_convert.rehearse(pooled, **options)
    changes = bool(wrappers_of(pooled) and (epochs or bits))
    split = Split(data.training, lower(trace(model)), 0.2 if bits else 0, trains=True)
    if task.labelled is not None or task.meanings != on_device(pooled).task.meanings:
        store_task(pooled, task)
    if changes and epochs:
        train = split.training()
        wp_keras.fine_tune(pooled, model, train.x, train.y, epochs, checkpoint=checkpoint)
    if changes and bits:
        bits.run(pooled, model, split.held_out, split.training, budget)
    result = Compressed(pooled, wp_convert.convert(pooled, **options), False, changes)
    result.compare(model, task, data.testing, "test" if data.test else "training", budget)
    result.warn_if_much_is_lost(
        task,
        lambda: (
            blame_bits(pooled)
            or blame_grid(pooled, split.fitting.x, result.output_error)
            or "give --epochs, so that it is tuned and calibrated on this data"
        ),
    )
    return result
