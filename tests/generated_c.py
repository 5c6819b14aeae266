"""Emits a Program's C without a proof, and runs it as a program of its own, so that any flag can be tried."""

import re
import subprocess

import numpy as np

from nncodegen import emit
from nncodegen.trusted.formats.certificate import Certificate

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion", "-Werror"]

DRIVER = """#include <stdio.h>
#include "loop.h"

int main(void)
{
    T x[LOOP_STATES];
    T u[LOOP_INPUTS];
    int flags[2];

    while (fread(x, sizeof x, 1, stdin) == 1) {
        flags[0] = loop_step(x, u);
        flags[1] = loop_in_region(x);
        fwrite(u, sizeof u, 1, stdout);
        fwrite(flags, sizeof flags, 1, stdout);
    }
    return loop_self_test();
}
"""


def stand_in_certificate(program):
    """The fields of a certificate that the emitter reads."""
    return Certificate.model_construct(verdict="exponentially_stable", hashes=program.hashes())


def write_sources(program, folder, prefer="speed"):
    """Returns the path of the .c file."""
    for name, text in emit.emit_c(program, stand_in_certificate(program), prefer=prefer).items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder / f"{program.controller.problem.name}.c"


def run_on_host(program, source, command, states):
    """The inputs, the status and the region test for each state, and the result of the self-test."""
    driver, executable = source.with_name("driver.c"), source.with_name("driver")
    driver.write_text(DRIVER)
    subprocess.run(
        [*command, *WARNINGS, f"-DT={program.c_type}", source, driver, "-o", executable], check=True
    )
    result = subprocess.run([executable], input=states.tobytes(), capture_output=True, timeout=60)
    assert result.stderr == b""
    layout = [("u", program.dtype, (program.controller.problem.inputs,)), ("status", "i4"), ("inside", "i4")]
    answers = np.frombuffer(result.stdout, layout)
    return answers["u"], answers["status"], answers["inside"], result.returncode


def assert_same_bits(program, states, inputs, status, inside, self_test):
    expected, expected_status = program.evaluate(states)
    assert np.ascontiguousarray(inputs).tobytes() == expected.tobytes()
    assert (status == expected_status).all()
    assert (inside == program.in_region(states)).all()
    assert 0 < inside.sum() < len(states)
    assert 0 < status.astype(bool).sum() < len(states)
    assert self_test == 0


AVR_MAIN = """#include <avr/io.h>
#include <avr/sleep.h>

int ENTRY(void);

int main(void)
{
    UCSR0B = 1 << TXEN0;
    const char text[] = {'=', (char)('A' + ENTRY()), '\\n', '\\n'};
    for (int i = 0; i < 4; i++) {
        while (!(UCSR0A & (1 << UDRE0))) {}
        UDR0 = (unsigned char)text[i];
    }
    sleep_mode();
}
"""


def run_on_avr(tool, sources, entry, part, flags):
    """What a function of no arguments returns, from 0 to 25. The image is avr.elf, beside the sources."""
    folder = sources[0].parent
    (folder / "main.c").write_text(AVR_MAIN.replace("ENTRY", entry))
    compiler = [tool("avr-gcc"), f"-mmcu={part}"]
    subprocess.run([*compiler, *flags, "-c", *sources], cwd=folder, check=True)
    options, objects = [flag for flag in flags if flag[1] in "Of"], [f"{source.stem}.o" for source in sources]
    subprocess.run([*compiler, *options, "main.c", *objects, "-o", "avr.elf"], cwd=folder, check=True)
    run = subprocess.run([tool("simavr"), "-m", part, "avr.elf"], cwd=folder, capture_output=True, timeout=60)
    return re.search(rb"=([A-Z])", run.stdout + run.stderr)[1][0] - ord("A")
