"""`compress`: all that `wp-convert --data` does."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import wp_keras
from wp_common.data.loading import Data
from wp_common.errors import WeightPoolError, warn
from wp_common.losses import BEYOND_NOISE
from wp_common.progress import log_stage
from wp_common.task import Task
from wp_common.verdict import OVER, Verdict
from wp_compress import search
from wp_compress.answers import ANSWERS_FOR_A_POINT
from wp_compress.bit_search import require_labels, search_bits
from wp_compress.causes import cause_of_miss
from wp_compress.choices import Choices
from wp_compress.ends import changed_ends
from wp_compress.frontier import Choice
from wp_compress.meter import Trial
from wp_compress.outcome import Compressed
from wp_compress.preparing import input_ranges, prepare
from wp_compress.recipe import Recipe
from wp_compress.resuming import Stages
from wp_compress.sample_checks import blind_spot, doubts_of
from wp_compress.samples import Split, without_glitches
from wp_compress.source_model import SourceModel
from wp_compress.trials import Trials
from wp_compress.tuning import Tuner, are_few
from wp_compress.verdict import Evidence, verdict_on
from wp_convert.conversion import convert_with, rehearse, require_fit
from wp_convert.options import CompressOptions
from wp_graph.counts import check_raw_scale, count_scales
from wp_graph.diagnosis import blame_bits, blame_grid
from wp_graph.graph import Graph
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_keras.graphs.equivalence import trained_graph
from wp_keras.graphs.recurrent import with_projections
from wp_keras.graphs.tracing import layers_of
from wp_keras.pooling import layer_names, require_among
from wp_keras.recurrence import no_training
from wp_keras.wrapper import wrappers_of

_DEFAULT_EPOCHS = 10
_RUINOUS_LOSS = 3.0  # budgets, in a model that was pooled before and so has none


def compress(model: Any, data: Any, **options: Any) -> Compressed:
    """Pool `model` for the fastest, or the smallest, network that loses at most the budget.

        result = wp_compress.compress(model, (x, y), epochs=0, board="nucleo_f207zg")
        result.save("model.tflite")
        print(result.conversion.report, result.summary, sep="\\n")

    Unless the samples show that the budget is kept, there is a warning and `within_budget` is
    false. The result is then the best model that was found.

    Args:
        model: A Keras model, or any file that `load_model` reads. A pooled one keeps its terms.
        data: A path, an array of samples, a pair (x, y), a dict with the names of an .npz, such
            as x_val and y_val, or a `wp_common.data.loading.Data`.
        options: Those of `wp-convert`, which `wp_convert.options.CompressOptions` lists. With
            `metric`, a function of targets and outputs that is higher for a better model, the
            budget is in its units.
    """
    return compress_with(model, data, CompressOptions.from_keywords(options))


def compress_with(model: Any, data: Any, options: CompressOptions) -> Compressed:
    given = SourceModel.of(model, data, options.state)
    options, data = _for_model(options, given), given.without_state(data)
    data, task, given = prepare(given, data, options.input_record(), options.task)
    data = without_glitches(data)
    given = given.clipping_as_on(data.training.x)
    given.graph.input_record = data.record
    recipe = Recipe(given, _for_data(options, given.graph, data, task), task)
    result = _tune_pooled(recipe, data) if given.is_pooled else _pool_float(recipe, data)
    result.changed_ends = changed_ends(given.original, result.conversion.model)
    inputs = input_ranges(given.graph, data).rstrip()
    result.summary = "\n".join([result.summary, inputs, *result.changed_ends])
    return result


def _for_model(options: CompressOptions, given: SourceModel) -> CompressOptions:
    """Refuses those that do not suit the model, and fills in the defaults that depend on it."""
    graph, hop = given.graph, options.hop or given.graph.hop
    if given.is_pooled:
        options.require_no_pooling()
    if graph.is_stateful:
        if options.epochs or options.search_bits:
            raise no_training()
        hop = hop or graph.inputs[0].shape[1]
    usual_epochs = 0 if given.is_pooled or graph.is_stateful else _DEFAULT_EPOCHS
    known = layers_of(given.keras_source) if given.keras_source else {}
    kept = layer_names(options.keep_int8 or ())
    require_among([*known, *(op.layer for op in graph.operators)], kept)
    epochs = usual_epochs if options.epochs is None else options.epochs
    return replace(options, hop=hop, epochs=epochs, keep_int8=with_projections(kept, known))


def _for_data(options: CompressOptions, graph: Graph, data: Data, task: Task) -> CompressOptions:
    """The same for the data, so that nothing is refused after the long work."""
    if options.search_bits:
        require_labels(task)
    if options.metric and any(part.y is None for part in data.splits.values()):
        raise WeightPoolError("A metric needs targets; give y in every split of the data.")
    if data.record.raw_scale:
        check_raw_scale(graph)
        calibrate(plain := graph.copy(), data.training.x)
        count_scales(twin_of(plain))
    return replace(options, class_names=data.record.class_names, columns=None)


def _pool_float(recipe: Recipe, data: Data) -> Compressed:
    given, options = recipe.given, recipe.options
    share = _held_out_share(recipe, data)
    split = Split(data, given.graph, share, bool(options.epochs), options.budget_in_points)
    stages = Stages(recipe, split)
    trials = Trials(recipe, split, recipe.pool())
    choices = Choices(recipe, trials.pool, split.fitting.x) if recipe.searches else None
    tried = _search(choices, trials, stages) if choices else _with_given_terms(trials, stages)
    best = search.settled(tried, recipe.budget_for_terms, trials.meter.measured)
    result, verdict = _finished(best, trials, choices)
    # Training changes more answers than it loses, and few samples may not show whose they are.
    safer = [
        trial for trial in tried if not trial.trained and trial.passes(recipe.budget_for_terms)
    ]
    if verdict.name == OVER and best.trained and safer:
        warn(f"The fine-tuned model is dropped for one that is untrained. {verdict.reason}")
        best = search.settled(safer, recipe.budget_for_terms, trials.meter.measured)
        result, verdict = _finished(best, trials, choices)
    result.rule(verdict)
    stages.remove()
    return result


def _finished(best: Trial, trials: Trials, choices: Choices | None) -> tuple[Compressed, Verdict]:
    given, options = trials.recipe.given, choices.options if choices else trials.recipe.options
    log_stage("Building and checking the chosen model")
    best = trials.in_keras(best)
    if options.search_bits and best.choice.pooled:
        left = max(options.budget - best.bound(options.budget), 0) if choices else options.budget
        held_out = trials.split.held_out
        search_bits(best.model, given.in_keras, held_out, trials.training_samples, left, options)
        best = trials.of_model(best.choice, best.model, best.trained)
    conversion = convert_with(best.graph, options)
    if choices:
        search.annotate(conversion.report, best, choices, bool(trials.meter.doubts))
    result = Compressed(best.model, conversion, was_float=True, original=given.original)
    return result, _verdict(result, best, trials)


def _held_out_share(recipe: Recipe, data: Data) -> float:
    count = len(data.training)
    least = 0.2 if recipe.options.epochs else 0.3
    if not (recipe.searches or recipe.options.search_bits):  # they choose nothing
        least = min(0.1, 1000 / count)
    # Fine-tuning needs samples too, so it spares only what a proof needs.
    return float(np.clip(ANSWERS_FOR_A_POINT / count, least, 0.3))


def _search(choices: Choices, trials: Trials, stages: Stages) -> list[Trial]:
    recipe, budget = trials.recipe, trials.recipe.budget_for_terms
    if blind_spot(trials.meter.judge, trials.split.kind):  # nothing would show what is lost
        return [trials.untrained(choices.cheapest(0))]
    log_stage("Searching for the terms: measuring how sensitive each layer is")
    choices.probe(trials.meter.judge.predicted_loss)
    attempt, first = partial(trials.untrained, budget=budget), recipe.options.budget_in_points
    tried = search.untrained(choices, budget, attempt, first)
    if not any(trial.passes(budget) for trial in tried) and choices.pack():
        tried += search.untrained(choices, budget, attempt, first)
    if epochs := recipe.options.epochs:
        tuner = Tuner(trials, stages, tried)
        tried += search.trained(choices, budget, tried, epochs, tuner.trained, first)
    if choices.options.optimize != recipe.options.optimize:
        warn("Flash is short, so the file is packed as with --optimize size.")
    return tried


def _with_given_terms(trials: Trials, stages: Stages) -> list[Trial]:
    """The one that loses less, of the untrained and the fine-tuned."""
    recipe, choice = trials.recipe, Choice(trials.recipe.most_terms)
    # A model that cannot fit is refused now, and not after the long work.
    require_fit(recipe.rough(choice.pooled, trials.pool, trials.split.fitting.x), recipe.options)
    trial = trials.untrained(choice)
    if recipe.options.epochs and choice.pooled:
        trial = Tuner(trials, stages, [trial]).trained(choice, recipe.options.epochs)
    return [trial]


def _verdict(result: Compressed, best: Trial, trials: Trials) -> Verdict:
    """It also fills in the figures of `result`."""
    recipe, split, meter, unseen = trials.recipe, trials.split, trials.meter, None
    budget, names = recipe.options.budget, result.conversion.report.class_names
    if split.unseen:
        judge, outputs = result.compare(recipe, split.unseen, split.unseen_kind)
        doubts = doubts_of(judge, budget, split.unseen_kind, names)
        unseen = Evidence.of(split.unseen_kind, judge, outputs, doubts)
    else:
        result.describe(recipe, meter.judge, best.outputs, split.held_out.y, split.kind)
    cause = partial(cause_of_miss, best, trials, result.output_error)
    held_out, unit = meter.evidence(best), meter.judge.unit_of(best.outputs)
    return verdict_on(held_out, unseen, budget, unit, cause, names)


def _tune_pooled(recipe: Recipe, data: Data) -> Compressed:
    given, options = recipe.given, recipe.options
    model, pooled = given.in_keras, recipe.pooled_copy()
    rehearse(pooled, **options.of_converting())
    changes = bool(wrappers_of(pooled) and (options.epochs or options.search_bits))
    split = Split(data, given.graph, 0.2 if options.search_bits else 0, trains=True)
    if changes and options.epochs:
        train = split.training()
        wp_keras.fine_tune(
            pooled,
            model,
            train.x,
            train.y,
            options.epochs,
            checkpoint=options.checkpoint,
            as_deployed=are_few(train, model),
            held_out=split.for_tuning,
            extremes=split.extremes,
        )
    if changes and options.search_bits:
        search_bits(pooled, model, split.held_out, split.training, options.budget, options)
    graph = trained_graph(pooled)
    conversion = convert_with(graph, options, force=True)  # as the samples show what it loses
    result = Compressed(pooled, conversion, was_float=False, changed=changes)
    kind = "test" if data.test else "validation" if data.validation else "training"
    judged = data.test or data.with_faults(data.testing, graph.is_stateful)
    judge, outputs = result.compare(recipe, judged, kind)

    def cause() -> str:
        blamed = blame_bits(graph) or blame_grid(graph, split.fitting.x, result.output_error)
        more = "more --epochs" if options.epochs else "--epochs"
        return blamed or f"give {more}, so that it is tuned and calibrated on this data"

    evidence = Evidence.of(kind, judge, outputs, ())
    lost = max(each.loss for each in (evidence.estimate, evidence.counted) if each)
    if lost > _RUINOUS_LOSS:
        message = f"Against Keras, converting loses {lost:.1f} {judge.unit_of(outputs)}; {cause()}."
        was_asked_for = changes or options.activation_bits
        if evidence.past(_RUINOUS_LOSS, BEYOND_NOISE) and not was_asked_for:
            raise WeightPoolError(f"{message} To convert it anyway, leave out --data.")
        warn(message)
    return result
