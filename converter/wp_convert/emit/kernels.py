"""A library's own copy of the kernels that it uses, under names that no other library has."""

import json
import re
from importlib import resources

from wp_convert.emit.cpp import NOTICE
from wp_convert.schedule.program import Program
from wp_convert.targets import sources_root


def private(text: str, name: str) -> str:
    """With the library's name before the kernels' folder, namespace, symbols and types."""
    return re.sub(r"\b(?=wp(?:\b|_)|Wp[A-Z])", f"{name}_", text)


def kernel_files(code: Program, name: str, takes_images: bool) -> dict[str, str]:
    """By their paths under src/. benchmarks/code_sizes.py lists the sources of each function."""
    users = json.loads(resources.files(__package__).joinpath("kernel_sources.json").read_text())
    waiting = [path for path, names in users.items() if set(names.split()) & set(code.functions)]
    waiting += ["wp/conv.h", "wp/inputs.h", "wp/int8.h", "wp/loops.h"]
    waiting += ["wp/fast.h", "wp/image.h"] if takes_images else []
    texts: dict[str, str] = {}
    while waiting:
        if (path := waiting.pop()) not in texts:
            texts[path] = (sources_root() / "tflm_ops/src" / path).read_text()
            waiting += re.findall(r'#include "(wp/.*)"', texts[path])
    if unrolling := code.unrolling:
        texts["wp/settings.h"] = (
            "#pragma once\n\n#define WP_COMPACT 1  // the kernels are built for size\n"
            f"#define WP_MOST_RUNS {unrolling.runs}\n"
            f"#define WP_MOST_ADDED_WORDS {unrolling.added_words}\n"
        )
    return {
        # Older Arduino tools pass over .cc files.
        f"{name}_{re.sub(r'[.]cc$', '.cpp', path)}": NOTICE + private(text, name)
        for path, text in sorted(texts.items())
    }
