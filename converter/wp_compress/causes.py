"""Why a budget was missed."""

from wp_compress.trials import Trial, Trials
from wp_graph.diagnosis import blame_bits, blame_grid
from wp_graph.pooling.sensitivity import predict_layer_losses

_MOST_OF_IT = 0.6


def cause_of_miss(best: Trial, trials: Trials, error: float, is_fixed: bool) -> str:
    """`error` is the output error, and `is_fixed` says that the user gave the terms."""
    x = trials.split.fitting.x
    if cause := blame_grid(best.graph, x, error) or blame_bits(best.graph):
        return cause
    terms, board = best.choice.pooled, trials.recipe.options["board"]
    if not terms:
        return "no layer is pooled, so the rounding of the weights to int8 loses that: allow more"
    if is_fixed:
        remedy = "give more --terms, or leave that out to have them chosen"
    else:
        remedy = (
            f"try more --epochs or more data{f', or a board larger than {board}' * bool(board)}"
        )
    if len(terms) > 1:
        found = predict_layer_losses(
            trials.recipe.given.graph, terms, x, trials.pool, trials.judge.predicted_loss
        )
        predicted_losses = {name: found[name][count] for name, count in terms.items()}
        if predicted_losses[
            worst := max(predicted_losses, key=predicted_losses.__getitem__)
        ] > _MOST_OF_IT * sum(predicted_losses.values()):
            return f"layer '{worst}' does most of the harm: try --keep-int8 {worst}, or {remedy}"
    return remedy
