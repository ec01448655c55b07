"""Fine-tuning gains where it can, and never ends worse than it began."""

import keras
import numpy as np
import pytest

import wp_keras as wp
from tests.helpers.support import chain, compiled, digits, small_classifier
from wp_common.data.samples import Samples
from wp_compress import compress, search, tuning
from wp_keras.training import finetune

X, Y = digits()
HELD_OUT = Samples([X[1280:]], Y[1280:])


@pytest.fixture(scope="module")
def teacher():
    model = compiled(small_classifier())
    model.fit(X[:1280], Y[:1280], epochs=4, verbose=0)
    return model


def divergence(model, teacher):
    return np.mean(keras.losses.kl_divergence(teacher(HELD_OUT.x[0]), model(HELD_OUT.x[0])))


def tuned(pooled, teacher, count, epochs, **options):
    """The number of epochs that ran."""
    history = keras.callbacks.History()
    options |= {"held_out": HELD_OUT, "callbacks": [history]}
    wp.fine_tune(pooled, teacher, X[:count], None, epochs, **options)
    return len(history.epoch)


@pytest.mark.parametrize("as_deployed", [True, False])
def test_ruinous_steps_are_undone(teacher, as_deployed):
    pooled = wp.pool_untrained(wp.pool_model(teacher, terms=4), X[:128])
    before = [each.numpy() for each in pooled.trainable_weights]
    epochs = tuned(pooled, teacher, 128, 4, as_deployed=as_deployed, pace=5000)
    assert all(map(np.array_equal, before, pooled.trainable_weights))
    assert epochs == (2 if as_deployed else 4)


def test_a_few_samples_gain_with_the_indices_and_statistics_as_they_are(teacher):
    def state():
        kept = ("indices", "moving_mean", "moving_variance")
        return [each.numpy() for each in pooled.weights if each.name in kept]

    pooled = wp.pool_untrained(wp.pool_model(teacher), X[:64])
    before, start = state(), divergence(pooled, teacher)
    assert tuned(pooled, teacher, 64, 50, as_deployed=True) < 50
    assert divergence(pooled, teacher) < 0.9 * start
    assert all(map(np.array_equal, before, state()))


@pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")
@pytest.mark.parametrize("are_few", [True, False])
def test_no_stage_ends_worse_than_it_began(teacher, are_few, monkeypatch):
    def stages(choices, budget, start, epochs, train, allowed):
        narrow = next(each for each in reversed(choices.frontier()) if each.predicted_loss > 10)
        assert narrow.channels
        seen.append(train.__self__._trials.untrained(narrow))
        seen.append(train(narrow, epochs))
        monkeypatch.setattr(finetune, "_RATE", 20.0)
        monkeypatch.setattr(finetune, "_DEPLOYED_RATE", 20.0)
        seen.append(train(narrow, 1))
        return seen

    seen = []
    monkeypatch.setattr(tuning, "are_few", lambda *_: are_few)
    monkeypatch.setattr(search, "_UNTRAINED_TRIES", 1)
    monkeypatch.setattr(search, "trained", stages)
    compress(teacher, (X, Y), epochs=3)
    untrained, trained, ruined = seen
    assert trained.trained and trained.estimate.loss < untrained.estimate.loss
    assert ruined is trained


def test_a_stage_goes_on_from_the_last_with_other_terms(teacher):
    old = wp.pool_untrained(wp.pool_model(teacher, terms=2), X[:64])
    old.get_layer("scores").bias.assign(np.arange(10) / 10)
    new = wp.pool_untrained(wp.pool_model(teacher, terms={"second": 2, "third": 5}), X[:64])
    layer = old.get_layer("third")
    tuning._carry_over(old, new, tuning.SharedPool(layer.pool.numpy(), layer.pool_step.numpy()))
    assert divergence(new, old) < 0.1 * divergence(teacher, old)


def test_balanced_labels_do_not_unteach_that_one_class_is_the_usual():
    y = np.arange(2000) % 2
    x = (np.random.default_rng(0).normal(size=(2000, 8)) + 0.7 * y[:, None]).astype("float32")
    model = chain((8,), keras.layers.Dense(2, "softmax"))
    model.set_weights([np.tile([0, 0.7], (8, 1)), np.array([0, 0])])  # the best bias is -2
    pooled = wp.fine_tune(wp.pool_model(model, pool_dense=True, terms=5), model, x, y, 6)
    before, after = (np.mean(np.argmax(each(x[y == 1]), axis=1)) for each in (model, pooled))
    assert before > 0.96 and after > before - 0.02
