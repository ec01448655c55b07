"""`compress`: all that `wp-convert --data` does."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np

import wp_convert
import wp_keras
from wp_common import WeightPoolError
from wp_common.data.loading import Data
from wp_common.errors import flag
from wp_common.files import PathLike
from wp_common.progress import log_stage
from wp_common.task import Task
from wp_compress import search
from wp_compress.causes import cause_of_miss
from wp_compress.choices import Choices
from wp_compress.sample_checks import ANSWERS_FOR_A_POINT, doubts_of
from wp_compress.ends import changed_ends
from wp_compress.frontier import Choice
from wp_compress.source_model import SourceModel
from wp_compress.outcome import Compressed
from wp_compress.preparing import input_ranges, names_in, prepare
from wp_compress.recipe import Recipe
from wp_compress.resuming import Stages
from wp_compress.verdict import Evidence, verdict_on
from wp_compress.samples import Split
from wp_compress.trials import Trial, Trials
from wp_compress.tuning import Tuner
from wp_compress.bit_search import BitSearch
from wp_convert.options import CompressOptions, Options
from wp_convert.schedule.prices import Price
from wp_graph.counts import set_raw_scale
from wp_graph.diagnosis import blame_bits, blame_grid
from wp_graph.meanings import task_of
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_graph.pooling.sensitivity import predict_layer_losses
from wp_graph.pooling.settings import PoolSettings, require_whole
from wp_graph.pooling.terms import MAX_TERMS
from wp_keras.copying import unfreeze
from wp_keras.graphs.equivalence import trained_graph
from wp_keras.graphs.recurrent import with_projections
from wp_keras.graphs.tracing import layers_of
from wp_keras.pooling import layer_names, require_among
from wp_keras.ranges import keepers_of, store_task
from wp_keras.recurrence import no_training
from wp_keras.wrapper import wrappers_of

_DEFAULT_EPOCHS = 10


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
    task: str | Sequence[str] | None = None,
    hop: int | None = None,
    frame_rate: float | None = None,
    raw_scale: float | Sequence[float] | None = None,
    **pooling: Any,
) -> Compressed:
    """Pool `model` for the fastest, or the smallest, network that loses at most the budget.

        result = wp_compress.compress(model, (x, y), epochs=0, board="nucleo_f207zg")
        result.save("model.tflite")
        print(result.conversion.report, result.summary, sep="\\n")

    The arguments are those of `wp-convert`. Unless the samples show that the budget is kept, there
    is a warning and `within_budget` is false. The result is then the best model that was found.

    Args:
        model: A Keras model, or any file that `load_model` reads. A pooled one keeps its terms.
        data: A path, an array of samples, a pair (x, y), a dict with the names of an .npz, such
            as x_val and y_val, or a `wp_common.data.loading.Data`.
        accuracy_budget: In points for classes, and otherwise in percent of the output's
            variance. 1 by default.
        epochs: Of fine-tuning: 10 by default, or none for a pooled model.
        terms: The same number for all pooled layers, in place of the search.
        pixel_range: What pixels of 0 and 255 were in training, such as (0, 1).
        class_names: By default those of the data's subfolders, or the labels in its CSV files.
            If they include the subfolders' names, they give the order of the classes.
        task: "classes" or "numbers", for each output. By default it is worked out.
        pooling: `pool_size`, `group_size`, `lut_bits`, `sum_limit`, `mirrored`, `distance`,
            `sparse`, `pool_dense`, `pool_first` and `keep_int8`, as for `pool_model`.
    """
    Options(board, activation_bits, kernel, optimize, lut, ram, flash, None, hop, frame_rate)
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
    given = SourceModel.of(model, data)
    if given.is_pooled:
        asked = {**pooling, "terms": terms, "accuracy_budget": None if bits else accuracy_budget}
        for name in (name for name, value in asked.items() if value is not None):
            raise WeightPoolError(
                f"The model is pooled already; give the float model, or leave out {flag(name)}."
            )
    hop = hop or given.graph.hop
    if given.graph.is_stateful:
        if epochs or bits:
            raise no_training()
        epochs, hop = 0, hop or given.graph.inputs[0].shape[1]
    data, seen = prepare(given, data, pixel_range, task, class_names, hop)
    given = given.clipping_as_on(data.training.x)
    bits.require_labels(seen)
    options |= {"raw_scale": raw_scale, "channel_names": data.channels}
    if raw_scale is not None:  # a wrong one is refused now, and not after the long work
        calibrate(plain := replace(given.graph, hop=hop).copy(), data.training.x)
        set_raw_scale(twin_of(plain), raw_scale)
    names = names_in(data, seen, given.graph) if class_names is None else class_names
    options |= {"flash": flash, "class_names": names, "hop": hop, "frame_rate": frame_rate}
    if given.is_pooled:
        result = _tune_pooled(given, seen, data, options, epochs or 0, checkpoint, bits, budget)
    else:
        recipe = _recipe(given, seen, options, **pooling)
        epochs = _DEFAULT_EPOCHS if epochs is None else epochs
        result = _pool_float(recipe, data, terms, epochs, checkpoint, bits, budget)
    result.summary = input_ranges(given.graph, data) + result.summary
    result.changed_ends = changed_ends(given.original, result.conversion.model)
    result.summary = "\n".join([result.summary, *result.changed_ends])
    return result


def _recipe(
    given: SourceModel,
    task: Task,
    options: dict[str, Any],
    pool_dense: bool = False,
    pool_first: bool = False,
    keep_int8: Collection[str] = (),
    **settings: Any,
) -> Recipe:
    keep_int8 = layer_names(keep_int8)
    known = layers_of(given.keras_source) if given.keras_source else {}
    require_among([*known, *(op.layer for op in given.graph.operators)], keep_int8)
    keep_int8 = with_projections(keep_int8, known)
    return Recipe(given, PoolSettings(**settings), pool_dense, pool_first, keep_int8, options, task)


def _pool_float(
    recipe: Recipe,
    data: Data,
    terms: int | None,
    epochs: int,
    checkpoint: PathLike | None,
    bits: BitSearch,
    budget: float,
) -> Compressed:
    given, training = recipe.given, data.training
    searches = terms is None and bool(recipe.candidates)
    share = min(0.1, 1000 / len(training))
    if searches or bits:  # fine-tuning needs samples too, so it spares only what a proof needs
        share = float(np.clip(ANSWERS_FOR_A_POINT / len(training), 0.2 if epochs else 0.3, 0.3))
    split = Split(training, given.graph, share, epochs > 0, data.train and data.validation)
    arrays = [t.data for t in given.graph.tensors()] + [*training.x, training.y]
    asked = recipe, terms, epochs, budget, len(training), len(split.held_out)
    stages = Stages(checkpoint, asked, [array for array in arrays if array is not None])
    if searches:
        pool = recipe.pool({layer.name: MAX_TERMS for layer in recipe.candidates})
        choices = Choices(recipe, pool, split.fitting.x)
        other = split.unseen_in(data)
        must_prove = not other or len(other[1]) * budget < ANSWERS_FOR_A_POINT
        trials, aim = Trials(recipe, split, pool, must_prove), budget / (1 + bool(bits))
        if doubts := trials.doubts(data, budget):
            log_stage("The samples may hide a loss, so the search also judges blends of them")
            trials.measure_on_blends()
        tried = _search(choices, trials, stages, epochs, aim)
        best = search.settled(tried, aim, trials.measured)
    else:
        count = require_whole("terms", 1 if terms is None else terms, 1, MAX_TERMS)
        choice = Choice(dict.fromkeys(recipe.usual_layers(), count), 0.0, Price(0, 0, 0), 0.0)
        pool = recipe.pool(choice.pooled)
        # A model that cannot fit is refused now, and not after the long work.
        wp_convert.convert(recipe.rough(choice.pooled, pool, split.fitting.x), **recipe.options)
        best = (trials := Trials(recipe, split, pool)).untrained(choice)
        doubts = trials.doubts(data, budget)
        if epochs and choice.pooled:
            tuner = Tuner(trials, stages, [best])
            tuned = tuner.trained(choice._replace(predicted_loss=best.estimate.loss), epochs)
            best = min(best, tuned, key=lambda trial: trial.estimate.loss)
    log_stage("Building and checking the chosen model")
    best = trials.in_keras(best)
    if bits and best.choice.pooled:
        left = max(budget - best.worst_loss, 0) if searches else budget
        bits.run(best.model, given.in_keras, split.held_out, trials.training_samples, left)
        best = trials.of_model(best.choice, best.model, best.trained)
    conversion = wp_convert.convert(best.graph, **recipe.options)
    if searches:
        search.annotate(conversion.report, best, tried, choices, budget)
    result = Compressed(best.model, conversion, was_float=True, original=given.original)
    unseen, judge = None, trials.judge
    if other := split.unseen_in(data):
        kind, samples = other
        its_judge, outputs = result.compare(given, recipe.task, samples, kind)
        its_doubts = doubts_of(its_judge, budget, kind, conversion.report.class_names)
        unseen = Evidence.of(kind, its_judge, outputs, best.saw_labels, its_doubts)
    else:
        result.compare(given, recipe.task, split.held_out, split.kind, (judge.exact, best.outputs))
    held_out = Evidence.of(split.kind, judge, best.outputs, best.saw_labels, doubts)
    cause = partial(cause_of_miss, best, trials, result.output_error, terms is not None)
    error = 0.0 if best.saw_labels else result.output_error  # labels move scores on purpose
    result.rule(verdict_on(held_out, unseen, budget, judge.unit, error, cause))
    stages.remove()
    return result


def _search(
    choices: Choices, trials: Trials, stages: Stages, epochs: int, budget: float
) -> list[Trial]:
    graph, names = trials.recipe.given.graph, [layer.name for layer in trials.recipe.candidates]
    log_stage("Searching for the terms: measuring how sensitive each layer is")
    choices.predicted_losses = predict_layer_losses(
        graph, names, trials.split.fitting.x, trials.pool, trials.judge.predicted_loss
    )
    attempt = partial(trials.untrained, budget=budget)
    tried = search.untrained(choices, budget, attempt)
    if not any(trial.passes(budget) for trial in tried) and choices.pack():
        tried = search.untrained(choices, budget, attempt)
    if epochs:
        tried += search.trained(
            choices, budget, tried, epochs, Tuner(trials, stages, tried).trained
        )
    choices.warn_if_packed()
    return tried


def _tune_pooled(
    given: SourceModel,
    task: Task,
    data: Data,
    options: dict[str, Any],
    epochs: int,
    checkpoint: PathLike | None,
    bits: BitSearch,
    budget: float,
) -> Compressed:
    model = given.in_keras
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
    share = 0.2 if bits else 0
    split = Split(data.training, given.graph, share, True, data.train and data.validation)
    if task.labelled is not None or task.resizing or task.meanings != task_of(given.graph).meanings:
        store_task(pooled, task)
    if changes and epochs:
        train = split.training()
        wp_keras.fine_tune(pooled, model, train.x, train.y, epochs, checkpoint=checkpoint)
    if changes and bits:
        bits.run(pooled, model, split.held_out, split.training, budget)
    graph = trained_graph(pooled)
    result = Compressed(pooled, wp_convert.convert(graph, **options), False, changes)
    kind = "test" if data.test else "validation" if data.validation else "training"
    result.compare(given, task, data.testing, kind)
    result.warn_if_much_is_lost(
        task,
        lambda: (
            blame_bits(graph)
            or blame_grid(graph, split.fitting.x, result.output_error)
            or "give --epochs, so that it is tuned and calibrated on this data"
        ),
    )
    return result


def compress_with(model: Any, data: Any, options: CompressOptions) -> Compressed:
    given = {name: value for name, value in vars(options).items() if value not in (None, ())}
    return compress(model, data, **given)
