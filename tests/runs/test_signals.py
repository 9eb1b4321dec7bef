import signal

import pytest

from tncn_dist.driver import signals


def test_only_a_later_signal_interrupts(monkeypatch):
    monkeypatch.setattr(signals, "SAME_REQUEST_SECONDS", 600)
    with signals.stop_on_signal() as stop:
        assert not stop.is_set()
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        assert stop.is_set()
        monkeypatch.setattr(signals, "SAME_REQUEST_SECONDS", 0)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    with signals.stop_on_signal() as stop:
        assert not stop.is_set()


def test_sigterm_unwinds_where_there_is_nothing_to_save():
    with pytest.raises(KeyboardInterrupt), signals.interrupt_on_signal():
        signal.raise_signal(signal.SIGTERM)
