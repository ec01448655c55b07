"""wp-demo: the whole path, on scikit-learn's handwritten digits."""

import io
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wp_cli.command import BOARDS, Parser, import_tensorflow_quietly, positive
from wp_common import WeightPoolError
from wp_convert.outputs import sealed, write_outputs

_BOARD = BOARDS[0]
_BOARD_SAMPLES = 20


def parser() -> Parser:
    parser = Parser(
        "wp-demo", description="Train, pool, convert and run a network. Needs no download."
    )
    add = parser.add_argument
    add("folder", metavar="DIR", nargs="?", type=Path, default="wp-demo", help="default: wp-demo")
    add("--epochs", metavar="N", type=positive, default=10, help="of each training; default: 10")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return parser().run(lambda arguments: demo(arguments.folder, arguments.epochs), argv)


def demo(folder: Path, epochs: int = 10) -> None:
    import numpy as np

    import wp_convert
    import wp_runtime
    from wp_common.data.loading import Samples
    from wp_convert.emit.project import require_project_folder

    firmware = folder / "firmware"
    require_project_folder(firmware)
    import_tensorflow_quietly()
    import wp_keras as wp

    x, x_test, y, y_test = _digits()
    test, model = Samples([x_test], y_test), _network()
    _say(f"1/5 Training a float network of {model.count_params():,} weights on {len(x):,} digits")
    _fit(model, x, y, epochs)
    _say(f"    accuracy {model.evaluate(x_test, y_test, verbose=0)[1]:.1%}")

    _say("2/5 Pooling it, and fine-tuning with WeightPoolCallback")
    pooled = wp.pool_model(model)
    _fit(pooled, x, y, epochs, wp.WeightPoolCallback())
    _say(f"    accuracy {pooled.evaluate(x_test, y_test, verbose=0)[1]:.1%}")
    np.savez(data := io.BytesIO(), x_train=x, y_train=y, x_test=x_test, y_test=y_test)
    with tempfile.TemporaryDirectory() as scratch:
        pooled.save(staged := Path(scratch) / "model.h5")
        files = {"model.h5": staged.read_bytes(), "digits.npz": sealed(data.getvalue())}
    write_outputs({folder / name: content for name, content in files.items()})

    _say(f"3/5 Converting {folder / 'model.h5'}\n")
    conversion = wp_convert.convert(folder / "model.h5", board=_BOARD)
    write_outputs({folder / "model.tflite": conversion.model})
    wp_convert.write_project(conversion.model, firmware, _BOARD)
    _say(f"{conversion.report}\n")

    _say(f"4/5 Running {len(test)} test digits on this machine")
    _say(f"    accuracy {wp_runtime.run(conversion.model, test).accuracy:.1%}")

    _say(f"5/5 Building the firmware, and running {_BOARD_SAMPLES} on an emulated {_BOARD}")
    image = wp_runtime.build_project(firmware, _BOARD)
    run = wp_runtime.run(conversion.model, test, on=_BOARD, limit=_BOARD_SAMPLES, image=image)
    if not run.board["matches_host"]:
        raise WeightPoolError(
            "The emulated board's outputs differ from the host's; please report it."
        )
    _say(
        f"    accuracy {run.accuracy:.1%}, with the bytes of the host\n"
        f"    {run.board['cycles']:,} modelled cycles ({run.board['milliseconds']:.0f} ms), "
        f"{run.board['flash_bytes']:,} bytes of flash, {run.board['ram_bytes']:,} of RAM\n\n"
        f"To flash a Nucleo-F207ZG: cd {firmware} && pio run -t upload"
    )


def _say(text: str) -> None:
    print(text, flush=True)


def _digits() -> list[Any]:
    """Optical Recognition of Handwritten Digits (Alpaydin and Kaynak, UCI), from scikit-learn."""
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    digits = load_digits()
    x = (digits.images[..., None] / 16).astype("float32")
    return list(train_test_split(x, digits.target, test_size=0.25, random_state=0))


def _network() -> Any:
    import keras
    from keras import layers

    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((8, 8, 1), name="digit")])
    for number, filters in enumerate((32, 64, 96, 128), 1):
        model.add(layers.Conv2D(filters, 3, padding="same", use_bias=False, name=f"conv{number}"))
        model.add(layers.BatchNormalization(momentum=0.9))
        model.add(layers.ReLU())
        if number == 2:
            model.add(layers.MaxPooling2D(name="max_pool"))
    model.add(layers.Flatten())
    model.add(layers.Dense(10, activation="softmax", name="scores"))
    return model


def _fit(model: Any, x: Any, y: Any, epochs: int, *callbacks: Any) -> None:
    import keras

    from wp_common.progress import progress

    steps = epochs * -(-len(x) // 32)
    rate = keras.optimizers.schedules.CosineDecay(0.002, steps)
    model.compile(
        keras.optimizers.Adam(rate), "sparse_categorical_crossentropy", metrics=["accuracy"]
    )
    with progress("    Training", total=steps) as bar:
        tick = keras.callbacks.LambdaCallback(on_train_batch_end=lambda batch, logs: bar.update())
        model.fit(x, y, epochs=epochs, callbacks=[*callbacks, tick], verbose=0)
