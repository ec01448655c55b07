"""The emulated cores: their meters against Arm's manuals, and what they must not let pass."""

import numpy as np
import pytest

import wp_convert
import wp_runtime
from benchmarks import harness, synthetic
from tests.helpers.support import every_kind_of_layer
from wp_cli import run as run_command
from wp_common import WeightPoolError
from wp_convert.lower.cost import costs_of
from wp_convert.lower.steps import step_of
from wp_convert.targets import BARE_CORES, BOARDS
from wp_graph.window import Window


def cycles(board, assembly):
    """Of these instructions, after one that points r0 at a word of RAM."""

    is_arm = board.core.tools.startswith("arm")
    base, others = ("r0", '"r1", "r2", "r3", "lr", "cc"') if is_arm else ("a0", '"t0"')

    def program(text):
        source = (
            "alignas(8) int8_t guard[2 * GUARD_BYTES];\n"
            "int8_t* input(int) { return guard; }\nint8_t* output(int) { return guard; }\n"
            "void invoke(void (*observer)(void*, int)) {\n"
            f'  register int8_t* at asm("{base}") = guard + GUARD_BYTES;\n'
            f'  asm volatile("{text}" : "+r"(at) :: {others}, "memory");\n'
            "  observer(nullptr, 0);\n  observer(nullptr, 1);\n}\n"
        )
        return harness.Listing(source, [], [1])

    frame = ".syntax unified; " * is_arm + ".balign 4; nop; nop; {}; .balign 4"
    texts = [frame.format(assembly), frame.format("")]
    with_it, without = harness.measure(list(map(program, texts)), [board])[board]
    return with_it.laps[0] - without.laps[0]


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
    for board in BARE_CORES:
        assert set(costs_of(board.compact.costs)) >= set(costs_of(board.costs)), board.name
