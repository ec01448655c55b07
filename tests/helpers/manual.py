"""Runs what the manual prints, as a reader would."""

import contextlib
import re
import shlex
from importlib import metadata

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def page_named(name):
    [page] = [page for page in PAGES if page.stem == name]
    return page


def blocks(page):
    return re.findall(r"(?s)```(python|sh)\n(.*?)```", page.read_text())


def lines(code):
    return code.replace("\\\n", "").splitlines()


def follow(name, **names):
    """Runs the page's Python and its commands, in the order in which they are printed."""
    for language, code in blocks(page_named(name)):
        if language == "python":
            exec(code, names)
        else:
            shell(*lines(code))


def shell(*commands):
    """In this process, since each new one would import TensorFlow again."""
    with contextlib.ExitStack() as folders:
        for command in (part for line in commands for part in line.split("&&")):
            # No board is connected, so the firmware is built and not uploaded.
            name, *words = words_of(command.replace("pio run -t upload", "wp-pio run"))
            if name == "cd":
                folders.enter_context(contextlib.chdir(*words))
            elif name != "make":  # which runs these very tests
                assert status_of(name, words) == 0, command


def words_of(line):
    return shlex.split(line, comments=True)


def status_of(name, words):
    [script] = metadata.entry_points(group="console_scripts", name=name)
    try:
        return script.load()(words)
    except SystemExit as exit:
        return exit.code
