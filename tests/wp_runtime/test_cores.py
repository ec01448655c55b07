"""The emulated cores: their meters against Arm's manuals, and what they must not let pass."""

import numpy as np
import pytest
from msgspec.structs import replace

import wp_convert
import wp_runtime
from benchmarks import harness, synthetic
from tests.helpers.support import every_kind_of_layer
from wp_cli import run as run_command
from wp_common import WeightPoolError
from wp_convert.lower.cost import costs_of
from wp_convert.lower.steps import step_of
from wp_convert.targets import BOARDS, MODELLED_CORES
from wp_graph.window import Window


def laps(board, *assemblies):
    """Of each run of instructions, after one that points r0 at a word of RAM."""
    is_arm = board.core.tools.startswith("arm")
    base, others = ("r0", '"r1", "r2", "r3", "lr", "cc"') if is_arm else ("a0", '"t0"')
    frame = ".syntax unified; " * is_arm + ".balign 4; nop; nop; {}; .balign 4"

    def program(assembly):
        source = (
            "alignas(8) int8_t guard[2 * GUARD_BYTES];\n"
            "int8_t* input(int) { return guard; }\nint8_t* output(int) { return guard; }\n"
            "void invoke(void (*observer)(void*, int)) {\n"
            f'  register int8_t* at asm("{base}") = guard + GUARD_BYTES;\n'
            f'  asm volatile("{frame.format(assembly)}" : "+r"(at) :: {others}, "memory");\n'
            "  observer(nullptr, 0);\n  observer(nullptr, 1);\n}\n"
        )
        return harness.Listing(source, [], [1])

    return [run.laps[0] for run in harness.measure(list(map(program, assemblies)), [board])[board]]


def cycles(board, assembly):
    with_it, without = laps(board, assembly, "")
    return with_it - without


def cycles_a_pass(board, *bodies):
    """Of a loop that is warm, with its count and its branch."""
    loop = "movs r3, #{}; .balign 32; 1: {}; subs r3, #1; bne 1b"
    _, *times = laps(board, "", *(loop.format(n, body) for body in bodies for n in (4, 204)))
    return [
        round((long - short) / 200) for short, long in zip(times[::2], times[1::2], strict=True)
    ]


@pytest.mark.parametrize(
    ("core", "assembly", "expected"),
    [
        ("cortex-m0plus", "ldr r1, [r0]; ldr r2, [r0, #4]; str r1, [r0]; muls r1, r2", 7),
        ("cortex-m0plus", "ldm r0!, {r1-r3}; b 1f; nop; 1: bl 2f; nop; 2: nop; nop", 11),
        (
            "cortex-m3",
            "ldr r1, [r0]; ldr r2, [r0, #4]; mla r1, r2, r2, r1; smull r1, r2, r3, r3",
            9,
        ),
        (
            "cortex-m4",
            "ldr r1, [r0]; ldr r2, [r0, #4]; mla r1, r2, r2, r1; smull r1, r2, r3, r3",
            5,
        ),
        ("cortex-m4", "smlad r1, r2, r3, r1; cmp r0, r0; it eq; moveq r1, r2; str r1, [r0]", 4),
        ("cortex-m55", "vldrw.u32 q0, [r0]; vadd.i16 q0, q0, q0; ldm r0, {r1-r3}", 3),
        ("cortex-m55", "movw r1, #50000; dls lr, r1; 1: vmlava.u8 r2, q0, q0; le lr, 1b", 100_002),
        ("rv32imc", "lw t0, 0(a0); mul t0, t0, t0; sw t0, 64(a0)", 3),
    ],
)
def test_the_meter(core, assembly, expected):
    assert cycles(BOARDS[core], assembly) == expected


def test_the_m7_pairs_what_measurements_of_real_chips_show():
    expected = {  # by two instructions, which are repeated
        "eors r1, r0; eors r2, r0": 1,
        "eors r1, r0; eors r1, r0": 2,
        "ldr r1, [r0]; ldr r2, [r0, #4]": 1,
        "ldr r1, [r0]; ldr r2, [r0, #8]": 2,  # from one bank
        "smlad r1, r0, r0, r1; ldr r2, [r0]": 1,
        "smlad r1, r0, r0, r1; smlad r1, r0, r0, r1": 2,
        "mul r1, r0, r0; str r2, [r0]": 2,
        "mul r1, r1, r0; mul r1, r1, r0": 4,
        "uxtb16 r1, r0; uxtb16 r2, r0": 2,
        "eor r1, r1, r0, lsl #1; eor r2, r2, r0, lsl #1": 2,
        "ldr r1, [r0, #1]; ldr r2, [r0, #5]": 8,
    }
    passes = cycles_a_pass(BOARDS["cortex-m7"], *(f".rept 40; {e}; .endr" for e in expected))
    assert dict(zip(expected, (each // 40 for each in passes), strict=True)) == expected


@pytest.mark.parametrize(
    ("name", "fitting", "missing", "waits"),
    [
        ("nucleo_l4r5zi", 960, 2048, 5 * 2048 / 8),
        ("nucleo_f207zg", 960, 2048, 0),  # its prefetch keeps up with 16-bit instructions
    ],
)
def test_a_loop_waits_for_flash_once_it_outgrows_the_cache(name, fitting, missing, waits):
    bodies = (f".rept {size // 2}; nop; .endr" for size in (0, fitting, missing))
    empty, small, large = cycles_a_pass(BOARDS[name], *bodies)
    assert small - empty == fitting // 2
    assert large - empty == pytest.approx(missing // 2 + waits, abs=10)


@pytest.mark.parametrize(
    ("name", "fitting", "stride", "wait"), [("nucleo_l4r5zi", 8, 32, 5), ("pico", 2, 8192, 56)]
)
def test_loads_wait_for_flash_once_they_outnumber_the_ways_of_a_set(name, fitting, stride, wait):
    start = "movs r1, #1; lsls r1, #27"  # of the flash
    load = f"ldr r2, [r1]; movs r2, #1; lsls r2, #{stride.bit_length() - 1}; adds r1, r2"
    padding = (
        f"; .pushsection .rodata; 9: .space {3 * stride}; .popsection; .reloc ., R_ARM_NONE, 9b"
    )
    counts = fitting, fitting + 1
    bodies = [f"{start}; .rept {count}; {load}; .endr{padding}" for count in counts]
    board = BOARDS[name]
    waits = np.subtract(*(cycles_a_pass(b, *bodies) for b in (board, replace(board, flash=None))))
    assert waits == pytest.approx([0, (fitting + 1) * wait], abs=1)  # first misses are spread too


@pytest.mark.parametrize(
    "assembly", ["adds r0, #1; ldr r1, [r0]", "adds r0, #1; strh r1, [r0]", ".inst.w 0xfb011202"]
)
def test_the_m0plus_faults_on_unaligned_access_and_on_thumb2(assembly):
    assert cycles(BOARDS["cortex-m3"], assembly) > 0
    with pytest.raises(WeightPoolError, match="cortex-m0plus stopped"):
        cycles(BOARDS["cortex-m0plus"], assembly)


@pytest.mark.parametrize("board", ["cortex-m3", "cortex-m55"])
def test_a_kernel_that_outgrows_its_scratch_is_caught(board):
    rng = np.random.default_rng(0)
    graph = synthetic.weighted_layer(rng, Window.over((6, 6, 3), 8, (3, 3)))
    step = step_of(graph.operators[0])
    step.scratch_bytes -= 256
    with pytest.raises(WeightPoolError, match="stopped"):
        harness.measure(
            [harness.one_step(step, synthetic.random_inputs(rng, graph))], [BOARDS[board]]
        )


@pytest.mark.parametrize("board", ["pico", "esp32-c3-devkitm-1"])
def test_a_named_board_runs_on_its_core_at_its_clock_and_at_fewer_bits(board):
    pooled, x = every_kind_of_layer()
    model = wp_convert.convert(pooled, board=board).model
    run = wp_runtime.run(model, x, on=board, activation_bits=3)
    assert run.board["matches_host"] and not np.array_equal(run.rows, wp_runtime.run(model, x).rows)
    assert run.board["hertz"] == BOARDS[board].hertz and run.board["cycles_are"] == "modelled"


def test_the_m55_runs_in_qemu_and_its_count_is_called_instructions(stored, capsys, monkeypatch):
    line = [str(stored / "model.tflite"), "--data", str(stored / "samples.npz"), "--limit", "3"]
    assert run_command.main([*line, "--on", "cortex-m55"]) == 0
    said = capsys.readouterr().out
    assert "instructions an inference" in said and "cycles" not in said
    assert "Every output byte equals the host's" in said
    monkeypatch.setenv("PATH", "")
    assert run_command.main([*line, "--on", "cortex-m55"]) == 1
    assert "apt install qemu-system-arm" in capsys.readouterr().err


def test_a_compact_build_has_a_cost_for_every_event():
    for board in MODELLED_CORES:
        assert set(costs_of(board.compact.costs)) >= set(costs_of(board.costs)), board.name
