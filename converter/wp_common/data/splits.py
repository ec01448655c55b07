"""The names that users give to the splits of their data."""

import re

TRAIN, VALIDATION, TEST = "train", "validation", "test"
SPLIT_WORDS = {
    TRAIN: ("train", "training", "trn", "trainval"),
    VALIDATION: ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    TEST: ("test", "testing", "tst"),
}


def split_named(name: str) -> str | None:
    """The split that a folder such as Train, seg_test, valset or TrainingData stands for."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    stems = {re.sub(r"(set|data|images|s)$", "", word.lower()) for word in words}
    return next((split for split, known in SPLIT_WORDS.items() if stems & {*known}), None)
