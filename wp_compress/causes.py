"""Why a budget was missed."""

from wp_common.data import Samples
from wp_compress.recipe import Recipe
from wp_compress.trials import Trial, Workshop
from wp_keras.callback import pool_for
from wp_keras.diagnosis import blame_bits, blame_grid
from wp_keras.sensitivity import layer_harms
from wp_keras.wrapper import wrappers_of

_MOST_OF_IT = 0.6


def cause_of_miss(
    best: Trial, recipe: Recipe, workshop: Workshop, samples: Samples, error: float, is_fixed: bool
) -> str:
    """`error` is the output error, and `is_fixed` says that the user gave the terms."""
    if cause := blame_grid(best.model, samples.x, error) or blame_bits(best.model):
        return cause
    terms, board = best.choice.pooled, best.conversion.report.board
    if not terms:
        return "no layer is pooled, so the rounding of the weights to int8 loses that: allow more"
    if is_fixed:
        remedy = "give more --terms, or leave that out to have them chosen"
    else:
        remedy = (
            f"try more --epochs or more data{f', or a board larger than {board}' * bool(board)}"
        )
    if len(terms) > 1:
        fresh = recipe.copy(terms)
        pool = pool_for(wrappers_of(best.model), seed=0)
        found = layer_harms(fresh, samples.x, *pool, workshop.judge.harm)
        harms = {name: found[name][count] for name, count in terms.items()}
        if harms[worst := max(harms, key=harms.__getitem__)] > _MOST_OF_IT * sum(harms.values()):
            return f"layer '{worst}' does most of the harm: try --keep-int8 {worst}, or {remedy}"
    return remedy
