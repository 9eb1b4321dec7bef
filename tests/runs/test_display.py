import os
import sys
import termios

from tncn_dist.engine.messages import note, warning
from tncn_dist.runs.display import Display

PROGRESS = {"event": "progress", "epoch": 2, "phase": "train", "done": 5000, "total": 20_000}
PROGRESS |= {"seconds": 2.0, "loss": 0.5}
LINE = "epoch 2 train   25%  2,500 events/s  0:06 left  loss 0.5000"


def test_job_log_gets_few_plain_lines(capsys):
    display = Display()
    for _ in range(100):
        display.show(PROGRESS)
    display.close()
    assert capsys.readouterr().err == f"{LINE}\n"


def test_quiet_keeps_only_warnings(capsys):
    for record in (PROGRESS, note("a note"), warning("a fault")):
        Display(quiet=True).show(record)
    assert capsys.readouterr().err == "warning: a fault\n"


def test_terminal_redraws_one_line_that_fits(monkeypatch):
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 30))
    with open(terminal, "w") as stream, open(screen, "rb") as shown, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        display = Display()
        for record in (PROGRESS, PROGRESS, note("done")):
            display.show(record)
        assert shown.readline().decode() == f"\r{LINE[:29]}\x1b[K" * 2 + "\r\x1b[Kdone\r\n"
