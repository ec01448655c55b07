"""Why a budget was missed."""

from wp_compress.meter import Trial
from wp_compress.trials import Trials
from wp_graph.diagnosis import blame_bits, blame_grid
from wp_graph.executor import predict

_MOST_OF_IT = 0.6


def cause_of_miss(best: Trial, trials: Trials, output_error: float) -> str:
    x, given = trials.split.held_out.x, trials.recipe.given
    if given.differs_from_graph:
        own = trials.meter.judge.estimate(predict(given.graph, trials.split.held_out.x)).loss
        if own > _MOST_OF_IT * best.estimate.loss:
            return (
                f"the given model's own int8 rounding differs by {own:.2f} from what its weights "
                "compute: give the float model that it was made from, or allow more"
            )
    if cause := blame_grid(best.graph, x, output_error) or blame_bits(best.graph):
        return cause
    terms, options = best.choice.pooled, trials.recipe.options
    if not terms:
        return "no layer is pooled, so plain int8 loses that: allow more"
    remedy = "try more --epochs or more data"
    if options.terms:
        remedy = "give more --terms, or leave that out to have them chosen"
    elif limits := [f"--{name}" for name in ("flash", "ram") if getattr(options, name)]:
        remedy += f", or a larger {' or '.join(limits)}"
    elif options.target and not options.target.board.is_bare:
        remedy += f", or a board larger than {options.target.name}"
    if len(terms) > 1:
        losses = {name: each[terms[name]] for name, each in trials.layer_losses(terms).items()}
        worst = max(losses, key=losses.__getitem__)
        if losses[worst] > _MOST_OF_IT * sum(losses.values()):
            return f"layer '{worst}' does most of the harm: try --keep-int8 {worst}, or {remedy}"
    return remedy
