"""The compilers that the tests hold the C++ to."""

import functools
import shutil
import subprocess

# Debian's plain `clang` is years old, and accepts assembly that those from 19 on refuse.
CLANG = next(filter(shutil.which, (f"clang-{version}" for version in range(40, 13, -1))), "clang")
CLANGXX = CLANG.replace("clang", "clang++")
# With the C library of GCC, which then links it.
CLANG_FOR_ARM = (
    "--target=arm-none-eabi",
    "-fshort-enums",
    "-isystem/usr/lib/arm-none-eabi/include",
)


@functools.cache
def newest_standard(compiler):
    def is_known(flag):
        command = [compiler, flag, "-fsyntax-only", "-xc++", "-"]
        return subprocess.run(command, input=b"", capture_output=True).returncode == 0

    return next(filter(is_known, (f"-std=gnu++{year}" for year in (29, 26, 23, 20))))
