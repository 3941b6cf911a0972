import copy
import pickle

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
def test_unknown_attributes_are_refused(text):
    target = eval(text, dict(zip("mwp", model(), strict=True)))
    with pytest.raises(AttributeError, match=r"cannot set \.value .*solve\(parameters="):
        target.value = 5.0
    for name in ("lb", "objective", "shape", "_mine"):
        with pytest.raises(AttributeError, match=rf"cannot set \.{name} on"):
            setattr(target, name, 0)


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
