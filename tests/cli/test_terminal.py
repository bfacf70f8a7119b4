import io
import logging

import pytest
from rich.console import Console

from nn2.cli import terminal
from nn2.cli.terminal import Terminal
from nn2.cli.whole_run import WholeRun
from nn2.steps import versions

log = logging.getLogger("nn2.stage")


def shown(is_terminal=False, **options):
    screen = io.StringIO()
    console = Console(file=screen, force_terminal=is_terminal, force_interactive=is_terminal, _environ={})
    with Terminal(console=console, **options) as progress:
        progress.plan("3 frames in [bold]R")
        progress.start("Warping [/x]", 2)
        log.info("a decision")
        progress.advance()
        log.warning("%s: no stars", "[/red]:smile:\x1b[2J.fits")
        progress.advance()
    log.warning("after the end")
    return screen.getvalue()


WARNING = r"warning: [/red]:smile:\x1b[2J.fits: no stars"


def test_plain_lines_when_the_output_is_no_terminal():
    plan, warning, stage = shown().splitlines()
    assert (plan, warning) == ("3 frames in [bold]R", WARNING)
    assert stage.split()[:4] == ["Warping", "[/x]", "2/2", "in"]


def test_a_long_stage_tells_the_time_left(monkeypatch):
    monkeypatch.setattr(terminal, "PLAIN_INTERVAL_S", 0)
    assert "1/2, about" in shown()


def test_the_whole_run_moves_only_forward_and_leaves_out_the_steps_that_were_done_before():
    whole, shares = WholeRun(), []
    later = versions.ALL[versions.ALL.index(versions.KERNELS) :]
    for now, label in enumerate(["Hashing files", later[0].label, *(step.label for step in later)]):
        whole.start(label, now)
        for part in (0.5, 1):
            whole.reach(part)
            shares.append(whole.share)
    assert shares == sorted(shares) and shares[0] == 0 and shares[-1] == 1
    assert shares[3] == pytest.approx(later[0].cost / sum(step.cost for step in later))


def test_a_long_run_tells_how_much_of_the_whole_is_left(monkeypatch):
    monkeypatch.setattr(terminal, "PLAIN_INTERVAL_S", 0)
    for is_terminal, words in ((False, "% of the run, about"), (True, "The whole run")):
        screen = io.StringIO()
        console = Console(file=screen, force_terminal=is_terminal, force_interactive=is_terminal, _environ={})
        with Terminal(console=console) as progress:
            progress.start(versions.FRAMES.label, 2)
            progress.advance()
        assert words in screen.getvalue()


def test_a_terminal_gets_a_bar_and_names_stay_text():
    screen = shown(is_terminal=True)
    assert "━" in screen
    assert "left" in screen
    assert WARNING in screen
    assert "\x1b[2J" not in screen


@pytest.mark.parametrize("is_terminal", [False, True])
def test_quiet_leaves_only_warnings(is_terminal):
    (line,) = shown(is_terminal, quiet=True).splitlines()
    assert WARNING in line


def test_verbose_adds_the_log():
    assert "a decision" in shown(verbose=True)
