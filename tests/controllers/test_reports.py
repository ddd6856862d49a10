import pytest

import koopman_control as kc
from koopman_control.controllers.fallbacks import Reporter


class Troubled:
    def __init__(self):
        self.reporter = Reporter()

    def __call__(self, x):
        self.reporter.report("first")
        self.reporter.report("second")
        self.reporter.report("other", kind="another kind")
        return -x


def test_a_law_warns_once_of_each_kind_at_the_callers_line():
    with pytest.warns(UserWarning) as caught:
        Troubled()(1.0)
    assert [str(each.message) for each in caught] == ["first", "other"]
    assert {each.filename for each in caught} == {__file__}


def test_compare_warns_once_of_each_kind_for_each_law():
    plant = kc.polysys({"x": "u"}, inputs="u")
    with pytest.warns(UserWarning) as caught:
        kc.compare(plant, {"a": Troubled(), "b": Troubled()}, [0, 5], [[1], [2]], sample_time=0.5)
    messages = [str(each.message) for each in caught]
    assert messages == ["a: first", "a: other", "b: first", "b: other"]
