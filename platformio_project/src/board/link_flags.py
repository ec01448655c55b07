"""PlatformIO would give these to the compiler if they stood in build_flags."""

from SCons.Script import DefaultEnvironment

env = DefaultEnvironment()
env.Append(LINKFLAGS=["-nostartfiles", "--specs=nosys.specs"])
if env["PIOENV"].endswith("_tflm"):
    env.Append(LINKFLAGS=["--specs=nano.specs"])  # a much smaller vsnprintf
