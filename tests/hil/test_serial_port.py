"""The harness through pyserial and a pseudo-terminal, with the board's own C at the other end."""

import os
import select
import subprocess
import threading
import tty
from contextlib import contextmanager
from pathlib import Path

import pytest
from built_folders import generated, subject

import nncodegen
from nncodegen import InputError, LinkError
from nncodegen.hil import links
from nncodegen.hil.protocol import Frame, Request, Session
from nncodegen.trusted.sources.binding import identity

pytest.importorskip("serial")


@pytest.fixture(scope="module")
def firmware(tmp_path_factory, tool):
    folder, program = generated("int16") / "firmware", tmp_path_factory.mktemp("board") / "board"
    sources = [Path(__file__).with_name("stream_board.c"), *folder.glob("nncodegen_*.c")]
    strict = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror", "-fsanitize=undefined"]
    subprocess.run([tool("gcc"), *strict, f"-I{folder}", *sources, "-o", program], check=True)
    return program


class Cable:
    """Carries bytes between a pseudo-terminal and the board. `fault` acts once, on byte `at` of `direction`."""

    def __init__(self, firmware, fault=None, direction="to board", at=400):
        self.firmware, self.fault, self.direction, self.at = firmware, fault, direction, at
        self.host, self.port = os.openpty()
        tty.setraw(self.port)
        self.board, self.plugged = self.boot(), True

    def boot(self):
        return subprocess.Popen([self.firmware], bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def power_off(self):
        with self.board:
            self.board.kill()

    def carry(self):
        while self.plugged:
            for end in select.select([self.host, self.board.stdout], [], [], 0.02)[0][:1]:
                direction = "to board" if end == self.host else "to host"
                data = os.read(end if end == self.host else end.fileno(), 4096)
                if direction == self.direction and self.fault:
                    if 0 <= self.at < len(data):
                        at, self.at = self.at, -1
                        data = self.fault(self, data[:at], data[at:])
                    else:
                        self.at -= len(data)
                if data:
                    os.write(self.board.stdin.fileno() if direction == "to board" else self.host, data)
        if self.fault is unplug:
            os.close(self.host)


@contextmanager
def port_of(*arguments, **options):
    cable = Cable(*arguments, **options)
    thread = threading.Thread(target=cable.carry)
    thread.start()
    try:
        yield os.ttyname(cable.port)
    finally:
        cable.plugged = False
        thread.join()
        cable.power_off()
        for end in [cable.port] if cable.fault is unplug else [cable.port, cable.host]:
            os.close(end)


def drop(cable, before, rest):
    at = next(i for i, byte in enumerate(rest) if byte != 0xC0)
    return before + rest[:at] + rest[at + 1 :]


def flip(cable, before, rest):
    return before + bytes([rest[0] ^ 0x10]) + rest[1:]


def cut_short(cable, before, rest):
    cable.plugged = False
    return before


def reset(cable, before, rest):
    cable.power_off()
    cable.board = cable.boot()
    return before


def unplug(cable, before, rest):
    return cut_short(cable, b"", rest)


def test_the_harness_runs_over_a_serial_port(firmware):
    with port_of(firmware) as port:
        record = nncodegen.simulate(generated("int16"), port=port, evaluations=500)
    assert (record.passed, record.mismatches, record.port) == (True, 0, port)
    assert record.evaluations >= 500
    assert (record.cycles.median, record.cycles.maximum) == (1234, 1234)  # though the counter wraps
    assert (record.stack_bytes, record.instructions) == (None, None)


@pytest.mark.parametrize(
    ("fault", "direction", "message"),
    [
        (drop, "to board", "board received a damaged frame"),
        (flip, "to board", "board received a damaged frame"),
        (drop, "to host", "failed its checksum"),
        (cut_short, "to host", "no answer within"),
        (cut_short, "to board", "no answer within"),
        (reset, "to board", "was reset"),
        (reset, "to host", "was reset"),
        (unplug, "to board", "unplugged"),
    ],
)
def test_a_fault_on_the_line_is_a_clear_error(firmware, monkeypatch, fault, direction, message):
    if fault is cut_short:
        monkeypatch.setattr(links, "PORT_PATIENCE", 1.0)
    with port_of(firmware, fault, direction) as port, pytest.raises(LinkError, match=message):
        nncodegen.simulate(generated("int16"), port=port)


def test_another_controllers_firmware_is_named(firmware):
    with (
        port_of(firmware) as port,
        pytest.raises(LinkError, match=r"holds 'spring int16 .*for 'spring float32"),
    ):
        nncodegen.simulate(generated("float32"), port=port)


@pytest.mark.parametrize(
    ("command", "message"), [(["cat"], "wrong firmware"), (["sleep", "60"], "no answer")]
)
def test_firmware_that_speaks_no_protocol_ends_in_an_error(command, message):
    with links.process_link(command) as link, pytest.raises(LinkError, match=message):
        link.patience = 1.0
        Session(link, "any")


def test_the_board_refuses_bad_frames_and_recovers(firmware):
    with links.process_link([firmware]) as link:
        session = Session(link, identity(subject("int16")[1]))
        with pytest.raises(LinkError, match="refused"):
            session.ask(Request.STEP, b"odd", 0)
        with pytest.raises(LinkError, match="damaged"):
            session.ask(Request.STEP, bytes(session.capacity + 4), 0)
        assert len(session.ask(Request.STEP, b"\xc0\xdb\xdc\xdd", 3)) == 3


def test_a_frame_survives_any_payload_and_no_dropped_byte():
    frame = Frame(2, 0xC0, bytes(range(256)) + b"\xdb\xdc\xdb\xdd")
    text = frame.encoded()[1:-1]
    assert Frame.decoded(text) == frame
    assert all(Frame.decoded(text[:at] + text[at + 1 :]) is None for at in range(len(text)))


def test_a_missing_port_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot be opened"):
        nncodegen.simulate(generated(), port=str(tmp_path / "ttyNONE"))
