"""Builds with the flags of ststm32's bare-metal mode, and uploads with the system's tools."""

from SCons.Script import AlwaysBuild, Default, DefaultEnvironment

env = DefaultEnvironment()
cpu = ["-mthumb", f"-mcpu={env.BoardConfig().get('build.cpu')}"]
tools = {"AR": "gcc-ar", "AS": "as", "CC": "gcc", "CXX": "g++", "RANLIB": "gcc-ranlib"}
env.Replace(
    **{variable: f"arm-none-eabi-{tool}" for variable, tool in tools.items()},
    PROGNAME="firmware",
    PROGSUFFIX=".elf",
    SIZECHECKCMD="arm-none-eabi-size -A -d $SOURCES",
    SIZEPROGREGEXP=r"^\.(?:text|data|rodata|ARM\.exidx)\s+(\d+).*",
    SIZEDATAREGEXP=r"^\.(?:data|bss|noinit)\s+(\d+).*",
)
env.Append(
    ASFLAGS=cpu,
    CCFLAGS=[*cpu, "-Os", "-Wall", "-ffunction-sections", "-fdata-sections"],
    CXXFLAGS=["-fno-rtti", "-fno-exceptions"],
    LINKFLAGS=[*cpu, "-Wl,--gc-sections"],
)

copy = env.VerboseAction("arm-none-eabi-objcopy -O binary $SOURCE $TARGET", "Building $TARGET")
image = env.Command("$BUILD_DIR/${PROGNAME}.bin", env.BuildProgram(), copy)
env.Depends(image, "checkprogsize")
Default(env.Alias("buildprog", image))

if env.subst("$UPLOAD_PROTOCOL") == "mbed":
    upload = [env.AutodetectUploadPort, env.UploadToDisk]
else:
    chip = env.BoardConfig().get("debug.openocd_target")
    upload = [
        f"openocd -f interface/stlink.cfg -f target/{chip}.cfg "
        '-c "program {$SOURCE} 0x08000000 verify reset exit"'
    ]
AlwaysBuild(env.Alias("upload", image, [env.VerboseAction(step, "Uploading") for step in upload]))
