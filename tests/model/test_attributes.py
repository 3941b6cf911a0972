import copy
import pickle
from unittest.mock import patch

import pytest

import qpbridge as qb


def model():
    m = qb.Model()
    w, p = m.variable("w"), m.parameter("p", 1.0)
    m.minimize((w - p) ** 2)
    return m, w, p


@pytest.mark.parametrize(
    "text", ["m", "w", "p", "w + p", "w**2", "w <= p", "m.solve()", "m.conflict()"]
)
def test_a_value_is_refused(text):
    target = eval(text, dict(zip("mwp", model(), strict=True)))
    with pytest.raises(AttributeError, match=r"cannot set \.value .*solve\(parameters="):
        target.value = 5.0


@pytest.mark.parametrize("name", ["lb", "UB", "lowBound"])
def test_a_bound_is_refused(name):
    with pytest.raises(AttributeError, match=rf"cannot set \.{name} .*give bounds to"):
        setattr(model()[1], name, 2)


def test_a_program_may_keep_its_own_things_on_a_model_or_a_variable():
    m, w, _ = model()
    m.value, m.name, m.lb, m._mine, w.unit = w, "plan", 7, [], "kg"
    m.objective, m.floor = (w - 3) ** 2, w >= 4
    m.minimize(m.objective)
    m.add(m.floor)
    assert m.solve()[m.value] == pytest.approx(4)
    m.remove(m.floor)
    again = pickle.loads(pickle.dumps(m))
    assert (again.solve()[again.value], again.value.unit) == (pytest.approx(3), "kg")
    with patch.object(m, "solve", return_value=7):
        assert m.solve() == 7


@pytest.mark.parametrize(("name", "remedy"), [("floor", "add"), ("objective", "minimize")])
def test_an_attribute_does_not_join_the_model_in_silence(name, remedy):
    m = qb.Model()
    w = m.variable("w", lb=0, ub=9)
    setattr(m, name, {"floor": w >= 4, "objective": -w}[name])
    with pytest.warns(UserWarning, match=rf"model\.{name} is not .* model\.{remedy}"):
        m.solve()


def test_a_subclass_keeps_its_own_attributes():
    class Portfolio(qb.Model):
        def __init__(self):
            super().__init__()
            self.w = self.variable("w", lb=2)
            self.minimize(self.w)

    assert Portfolio().solve()["w"] == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_model_can_be_copied(clone):
    assert clone(model()[0]).solve(parameters={"p": 5})["w"] == pytest.approx(5)
