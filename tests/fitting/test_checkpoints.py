"""What a checkpoint may and may not go on from."""

import attrs
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fpmodel as fp
from fpmodel.data.training import prepare
from fpmodel.storage.fingerprint import Fingerprint
from fpmodel.storage.identity import digest
from tests.helpers import QUICK, assert_same, in_new_python, quick_fit

SHORT = attrs.evolve(QUICK, stopping=fp.AfterIterations(2))


def test_another_rule_goes_on_where_the_first_had_stopped(small_table, tmp_path):
    runner = attrs.evolve(QUICK, constraint=fp.KernelShrinkage(10), n_draws=16)
    runner = attrs.evolve(runner, stopping=fp.Settled(15, max_effort=1))
    path = tmp_path / "run"
    quick_fit("y ~ x", small_table, runner, stopping=fp.AfterIterations(7), checkpoint=path)
    resumed = quick_fit("y ~ x", small_table, runner, checkpoint=path)
    assert resumed.converged
    assert resumed.history.sizes["iteration"] == 15 + 1


def test_a_noise_of_a_plain_class_can_be_resumed(tmp_path):
    class Wide(fp.Noise):
        def mixture(self):
            return [0.9, 0.1], [1, 9]

    table = fp.Simulation(n_subjects=20, link=fp.TobitLink()).sample(1)
    links = [fp.TobitLink(noise=Wide()) for _ in range(2)]
    assert_same(
        *(quick_fit("y ~ x", table, SHORT, link=k, checkpoint=tmp_path / "c") for k in links)
    )


def test_a_run_from_another_earlier_fit_is_refused(small_table, small_fit, tmp_path):
    other, path = quick_fit("y ~ x", small_table, SHORT), tmp_path / "run"
    for _ in range(2):
        quick_fit("y ~ x", small_table, SHORT, start=fp.StartAt(small_fit), checkpoint=path)
    with pytest.raises(ValueError, match="other data or settings"):
        quick_fit("y ~ x", small_table, SHORT, start=fp.StartAt(other), checkpoint=path)


def test_a_damaged_checkpoint_is_refused_by_name_and_kept(small_table, tmp_path):
    path = tmp_path / "run"
    quick_fit("y ~ x", small_table, SHORT, checkpoint=path)
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    damaged = [
        b"",
        whole[:middle],
        whole[:middle] + bytes(512) + whole[middle + 512 :],
        # One bit in an array's shape, after which NumPy never reaches the archive's checksum.
        whole.replace(b"(4, 4, 320)", b"(4, 4, 120)", 1),
    ]
    for content in damaged:
        assert content != whole
        path.write_bytes(content)
        with pytest.raises(ValueError, match="or is a damaged one: delete it"):
            quick_fit("y ~ x", small_table, SHORT, checkpoint=path)
        assert path.read_bytes() == content
    with path.open("wb") as file:
        np.save(file, np.zeros(3))
    with pytest.raises(ValueError, match="not an fpmodel checkpoint"):
        quick_fit("y ~ x", small_table, SHORT, checkpoint=path)


class Plain(fp.MLStep):
    def __init__(self, setting):
        super().__init__()
        object.__setattr__(self, "_setting", setting)


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


@attrs.frozen
class Declared(fp.MLStep):
    setting: object = None


SETTINGS = {
    "number": lambda k: Plain(k / 2),
    "array": lambda k: Plain(np.r_[np.zeros(5000), k, np.zeros(5000)]),
    "object": lambda k: Plain(Slotted(k)),
    "dict": lambda k: Declared({"weights": {"a", k}}),
    "closure": lambda k: Declared(lambda value: k * value),
    "function": lambda k: Declared([np.exp, np.log][k - 1]),
    "table": lambda k: Declared(pd.DataFrame({"a": ["x", "y"], "b": k})),
    "distribution": lambda k: Declared(scipy.stats.t(k)),
    "class attribute": lambda k: type("Own", (fp.MLStep,), {"strength": k})(),
    "nested": lambda k: fp.SAEMStep(step=Plain(k)),
}


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("kind", SETTINGS)
def test_a_changed_setting_is_refused_however_it_is_held(small_table, tmp_path, kind):
    def run(k):
        mstep = SETTINGS[kind](k)
        return quick_fit("y ~ x", small_table, SHORT, mstep=mstep, checkpoint=tmp_path / "run")

    assert_same(run(1), run(1))
    with pytest.raises(ValueError, match="other data or settings"):
        run(2)


@pytest.mark.slow
def test_another_process_finds_the_same_settings():
    code = "from tests.fitting.test_checkpoints import *\n"
    code += "print(digest([each(1) for each in SETTINGS.values()]))"
    assert in_new_python(code).strip() == str(digest([each(1) for each in SETTINGS.values()]))


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("change", [("0.9 *", "0.8 *"), ("SHARE = 1", "SHARE = 0.5")])
def test_edited_code_is_refused(small_table, tmp_path, change):
    cell = """
SHARE = 1
class Own(fp.MLStep):
    def maximize(self, statistics):
        found = super().maximize(statistics)
        return attrs.evolve(found, noise_variance=0.9 * SHARE * found.noise_variance)
"""

    def runner(text):
        exec(text, space := {"fp": fp, "attrs": attrs, "__name__": "notebook"})
        return attrs.evolve(SHORT, mstep=space["Own"]())

    def run(text):
        return quick_fit("y ~ x", small_table, runner(text), checkpoint=tmp_path / "run")

    def study(text):
        cells, options = [fp.Simulation(n_subjects=20)], {"n_replicates": 1, "progress": False}
        return fp.simulation_study(runner(text), cells, path=tmp_path / "study.nc", **options)

    assert_same(run(cell), run(f"# A comment moves the lines.\n{cell}"))
    with pytest.raises(ValueError, match="mstep= has changed"):
        run(cell.replace(*change))
    assert study(cell).equals(study(cell))
    with pytest.raises(ValueError, match="components have changed"):
        study(cell.replace(*change))


def test_another_fpmodel_is_refused(small_table, tmp_path, monkeypatch):
    quick_fit("y ~ x", small_table, SHORT, checkpoint=tmp_path / "run")
    monkeypatch.setattr("fpmodel.storage.fingerprint.FPMODEL_AS_IMPORTED", "another")
    with pytest.raises(ValueError, match="another version of fpmodel"):
        quick_fit("y ~ x", small_table, SHORT, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "change",
    ["x = 100 * x", "x = x + 1", "v = v / 2", "time = 7 * time", "v = v + 1e-6 * (index == 9)"],
)
def test_other_units_or_one_other_value_are_refused(small_table, tmp_path, change):
    table = small_table.assign(v=np.random.default_rng(1).normal(size=len(small_table)))
    next(SHORT.iterate("y ~ x + v", table, seed=1, checkpoint=tmp_path / "run"))
    with pytest.raises(ValueError, match="the table or the formula has changed"):
        SHORT.iterate("y ~ x + v", table.eval(change), seed=1, checkpoint=tmp_path / "run")


def test_the_rounding_of_another_processor_is_no_change():
    """Among a million numbers, some lie at the edge of any digit that they are rounded to."""
    rng, rows = np.random.default_rng(1), np.arange(10**6)
    table = pd.DataFrame({"subject": rows // 10, "time": rows % 10})
    table[["v", "y"]] = rng.normal(size=(len(rows), 2))

    def fingerprint(table, setting):
        schema, cohort, _ = prepare("y ~ v", table, "subject", "time", fp.TobitLink())
        return Fingerprint.of(schema, cohort, {"mstep": Declared(setting)})

    saved = fingerprint(table, 0.5)._asdict()
    table[["v", "y"]] *= 1 + 1e-14 * rng.normal(size=(len(rows), 2))
    assert fingerprint(table, np.nextafter(0.5, 0)).difference_from(saved) is None
    table.loc[777_777, "y"] += 1e-6
    assert fingerprint(table, 0.5).difference_from(saved)
