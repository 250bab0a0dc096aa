from hypothesis import given
from hypothesis import strategies as st

from gemdisk.analysis.names import short_labels


def test_a_short_label_keeps_what_differs():
    ends = ["bfq:max_budget=4096,t_wait=4ms", "bfq:max_budget=4096,t_wait=8ms", "fifo"]
    assert [one[-8:] for one in short_labels(ends, 20).values()] == ["wait=4ms", "wait=8ms", "fifo"]
    middles = [f"postgres: worker {number} for the accounts table" for number in (1, 2)]
    first, second = short_labels(middles).values()
    assert "1 for" in first and "2 for" in second


@given(st.lists(st.text("ab:", max_size=40).map(lambda end: "scheduler:" + end), max_size=12))
def test_short_labels_fit_and_stay_distinct(labels):
    short = short_labels(labels)
    assert len(set(short.values())) == len(set(labels))
    assert all(len(one) <= 16 for one in short.values())
    assert all(short[label] == label for label in labels if len(label) <= 16)
