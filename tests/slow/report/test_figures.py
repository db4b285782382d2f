import pytest

from tests.report import test_figures

curves = test_figures.curves


@pytest.mark.parametrize("span", [1.9, 24, 29])
@pytest.mark.parametrize("size", [None, "column", "wide"])
def test_nothing_overlaps(curves, size, span, monkeypatch):
    for row in curves:  # the ticks follow from the times, so these are fixed
        monkeypatch.setitem(row, "seconds_per_trial", 4.1e-7 * span ** (row["label"] == "kbest"))
    figure = curves.plot(kind="time", size=size)
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert not axes.get_tightbbox().overlaps(figure.legends[0].get_window_extent())
        low, high = axes.get_xlim()
        boxes = [
            t.get_window_extent()
            for t in axes.get_xticklabels(which="both")
            if t.get_text() and low < t.get_position()[0] < high
        ]
        assert len(boxes) > 1
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
