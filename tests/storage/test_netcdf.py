import dataclasses
import json
import sys
import uuid
from decimal import Decimal

import attrs
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import poisson

import fpmodel as fp
from fpmodel.storage import netcdf, plain, seal
from tests.data.tables import visits
from tests.helpers import quick_fit

TABLE = visits()
DAYS = pd.to_timedelta(TABLE.time, "D")
DATES = pd.Timestamp("2020-03-27", tz="Europe/Oslo") + DAYS
RICH = TABLE.assign(
    band=pd.cut(TABLE.x, [-9, 0, 9]),
    stage=pd.Categorical(TABLE.arm, ["c", "a", "b"], ordered=True),
    word=pd.Categorical.from_codes(TABLE.grade, ["låg", "mid", "hög"], ordered=True),
    answer=TABLE.y == 1,
    low=-TABLE.time / 5,
)


@pytest.fixture(scope="module")
def fit():
    return quick_fit("y ~ x", TABLE)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path.read_bytes()


@pytest.fixture
def path(saved, tmp_path):
    (tmp_path / "fit.nc").write_bytes(saved)
    return tmp_path / "fit.nc"


def edit(path, change):
    with h5py.File(path, "r+") as file:
        about = json.loads(file["about"][()].tobytes())
        change(about)
        del file["about"], file["byte"]
        file["about"] = np.frombuffer(json.dumps(about).encode(), np.uint8)
    seal.seal(path)


def assert_same(loaded, fit, table):
    for name in ("coef", "covariance", "fpca", "fitted", "residuals", "log_likelihood"):
        xr.testing.assert_identical(getattr(loaded, name)(), getattr(fit, name)())
    for name in ("history", "draws", "thresholds"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(fit, name))
    for new in (table.iloc[3:20], table.iloc[:1].drop(columns=["y", "grade", "value"])):
        xr.testing.assert_identical(loaded.predict(new), fit.predict(new))
    assert loaded.summary().splitlines() == fit.summary().splitlines()
    assert loaded.seed == fit.seed


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    ("formula", "options", "time", "subject"),
    [
        ("answer ~ 1", {"seed": None}, TABLE.time, TABLE.subject * 7),
        ("y ~ band + stage + flag", {}, DATES, TABLE.subject.map("é{}".format)),
        ("word ~ C(dose)", {"link": fp.OrdinalLink()}, DAYS, TABLE.subject.astype("category")),
        (
            "exp(value) ~ bs(x, df=3)",
            {"link": fp.TobitLink(0.5, np.inf), "constraint": fp.KernelShrinkage(1.0)},
            TABLE.time / 7,
            TABLE.subject.map(lambda number: uuid.UUID(int=number)),
        ),
        (
            "value ~ center(x)",
            {"link": fp.TobitLink("low"), "sampler": fp.BlockedGibbsSampler()},
            DATES.dt.date,
            TABLE.subject.map(lambda number: ("site", number)),
        ),
    ],
)
def test_round_trip(formula, options, time, subject, tmp_path):
    table = RICH.assign(time=time, subject=subject)
    loaded = fit = quick_fit(formula, table, **options)
    for _ in range(2):
        loaded.save(tmp_path / "fit.nc")
        loaded = fp.load(str(tmp_path / "fit.nc"))
    assert_same(loaded, fit, table)
    assert loaded.settings == fit.settings


def test_without_draws_a_fit_does_all_else(fit, path):
    small = path.with_name("small.nc")
    fit.save(small, draws=False)
    assert small.stat().st_size < path.stat().st_size / 3
    fp.load(small).save(small)
    loaded = fp.load(small)
    xr.testing.assert_identical(loaded.history, fit.history)
    xr.testing.assert_identical(loaded.predict(TABLE), fit.predict(TABLE))
    assert "none (saved with draws=False)" in loaded.summary()
    for ask in (lambda: loaded.draws, loaded.to_arviz):
        with pytest.raises(ValueError, match="saved with draws=False"):
            ask()


def test_labels_come_back_with_their_types():
    labels = [2**70, 0.1, True, "1", b"\xff", Decimal("1.10"), pd.Period("2020Q2"), (1, "a")]
    labels += [DATES[4], DATES[0].date(), DAYS[1], pd.Interval(0, 1.5, "left")]
    back = plain.from_plain(json.loads(json.dumps(plain.labels_to_plain(labels))))
    assert back == labels
    assert list(map(type, back)) == list(map(type, labels))


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file_whole(fit, path, failure, monkeypatch):
    def fail_halfway(target):
        target.write_bytes(b"half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(seal, "seal", fail_halfway)
    with pytest.raises(failure):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def change_one_number(path):
    with h5py.File(path) as file:
        number = file["history/coef_weights"][-1, 0, 0].tobytes()
    path.write_bytes(path.read_bytes().replace(number, bytes(8)))


def raise_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["fpmodel_format_version"] = netcdf.FORMAT_VERSION + 1
    seal.seal(path)


def drop_history(path):
    with h5py.File(path, "r+") as file:
        del file["history"]
    seal.seal(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "not a saved fpmodel fit"),
        (lambda path: path.write_text("id,y\n1,0\n"), "not a saved fpmodel fit"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "not a saved"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[: -seal.SEAL_BYTES]), "damaged"),
        (change_one_number, "damaged"),
        (drop_history, "damaged"),
        (raise_version, "upgrade fpmodel"),
    ],
)
def test_a_bad_file_is_refused(path, damage, message):
    damage(path)
    with pytest.raises(ValueError, match=rf"fit\.nc.*{message}"):
        fp.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda about: about.pop("terms"),
        lambda about: about["ids"].pop(),
        lambda about: about.update(formula="y ~ C(x, input)"),
        lambda about: about["components"]["basis"]["settings"].update(n_basis=9),
        lambda about: about["components"].update(link=about["components"]["mstep"]),
        lambda about: about["components"]["link"].update({"class": "os.system"}),
    ],
)
def test_parts_that_do_not_belong_together_are_refused(path, change):
    edit(path, change)
    with pytest.raises(ValueError, match="damaged"):
        fp.load(path)


def test_loading_imports_nothing_that_the_file_names(path, monkeypatch):
    (path.parent / "planted.py").write_text("class Sampler: pass")
    monkeypatch.syspath_prepend(path.parent)
    named = {"class": "planted.Sampler", "module": "planted", "shipped": False}
    edit(path, lambda about: about["components"]["sampler"].update(named))
    assert fp.load(path).predict(TABLE).latent.shape == (24, 101)
    assert "planted" not in sys.modules


CODE = "open('marker', 'w').close()"


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize(
    "formula",
    [
        f"y ~ I({CODE} or x)",
        f"I({CODE} or y) ~ x",
        f"center({CODE}) ~ x",
        f"Q({CODE}) ~ x",
        f"{{({CODE} or log)(y)}} ~ x",
        f"center({CODE}) + `~` ~ x",
        f"y ~ center({CODE}) ~ x",
        f"y ~ [center({CODE}) ~ x]",
        f"y ~ {{f'{{{CODE}}}'}}",
        f"y ~ I(`x` + `{CODE}`)",
        f"y ~ I(`'` + {CODE} + `'`)",
        f"y ~ I('`' + str({CODE}) + '`')",
        f"y ~ I(x + '\\\\' + '`' + str({CODE}) + '`')",
        f"y ~ I(x `if` {CODE} `else` x)",
        f'y ~ center(x, "\\"+str({CODE}))#")',
        f'y ~ center(x, "+str({CODE}))#")',
        "y ~ I(\uff4fpen('marker', 'w'))",
        "y ~ np.savetxt('marker', x)",
        "y ~ x.to_csv('marker')",
    ],
)
def test_code_in_a_saved_formula_is_never_run(path, formula, monkeypatch):
    def use():
        loaded = fp.load(path)
        assert "Intercept" in loaded.summary()
        loaded.predict(times=1)
        loaded.predict(TABLE)

    monkeypatch.chdir(path.parent)
    edit(path, lambda about: about.update(formula=formula))
    with pytest.raises(ValueError, match="formula"):
        use()
    assert not (path.parent / "marker").exists()


def test_the_same_code_runs_once_it_is_trusted(fit, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    edit(path, lambda about: about.update(formula=f"I({CODE} or y) ~ x"))
    xr.testing.assert_identical(
        fp.load(path, trust_formula=True).predict(TABLE), fit.predict(TABLE)
    )
    assert (path.parent / "marker").exists()


def own_components():
    """Classes that no import can reach, written in each of the usual ways."""

    @dataclasses.dataclass(frozen=True)
    class Rounded(fp.Link):
        standardized = False
        width: float = 0.0

        def resolve(self, outcome):
            return Rounded(outcome.std() / 2)

        def encode(self, outcome, table):
            return np.floor(outcome.to_numpy() / self.width)

        def intervals(self, outcomes, parameters):
            return outcomes * self.width, (outcomes + 1) * self.width

    class Waves(fp.Basis):
        def __init__(self, size=3):
            self.size = size

        def evaluate(self, times, derivative=0):
            rate = np.pi * np.arange(self.size)
            return rate**derivative * np.cos(np.outer(times, rate) + derivative * np.pi / 2)

    @attrs.frozen
    class Process(fp.LatentGaussianProcess):
        pass

    class Sweeps(fp.GibbsSampler):
        pass

    class Free(fp.Unconstrained):
        pass

    class Step(fp.MLStep):
        def __init__(self):
            pass

    parts = {"link": Rounded(), "sampler": Sweeps(), "constraint": Free(), "mstep": Step()}
    basis = Waves()
    return basis, parts | {"process": Process(basis)}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    basis, parts = own_components()
    fit, path = quick_fit("value ~ x", TABLE, **parts), tmp_path_factory.mktemp("own") / "fit.nc"
    fit.save(path)
    return fit, path, [basis, *parts.values()]


def test_results_load_without_the_users_classes(own):
    fit, path, _ = own
    loaded, new = fp.load(path), pd.DataFrame({"x": [0.3]})
    for name in ("coef", "covariance", "fpca", "fitted", "residuals", "log_likelihood", "predict"):
        xr.testing.assert_allclose(getattr(loaded, name)(), getattr(fit, name)(), atol=1e-6)
    xr.testing.assert_allclose(loaded.predict(new), fit.predict(new), atol=1e-6)
    xr.testing.assert_allclose(loaded.history, fit.history, atol=1e-6)
    assert "Rounded(width=" in loaded.summary()
    with pytest.raises(ValueError, match=r"components=\[Rounded"):
        loaded.predict(TABLE)
    with pytest.raises(ValueError, match="needs your own"):
        fp.bootstrap(loaded, n=20, seed=1)


@pytest.mark.slow(strict=True)
def test_saving_again_loses_nothing_and_components_restore_the_rest(own, tmp_path):
    fit, path, components = own
    fp.load(path).save(tmp_path / "again.nc")
    restored = fp.load(tmp_path / "again.nc", components=components)
    assert_same(restored, fit, TABLE)
    refit = fp.AMCEM(**restored.settings).fit("value ~ x", TABLE, seed=1, progress=False)
    xr.testing.assert_identical(refit.coef(), fit.coef())


def test_components_that_are_not_the_fitted_ones_are_refused(own):
    _, path, (basis, *_) = own
    with pytest.raises(ValueError, match="other values than it did in the fit"):
        fp.load(path, components=[type(basis)(size=4)])
    for wrong in (type(basis), fp.ProbitLink()):
        with pytest.raises(ValueError, match="instances of the fit's own classes"):
            fp.load(path, components=[wrong])


class Counts(fp.Likelihood):
    """Poisson, in a plain class whose setting a file cannot restore."""

    def __init__(self, exposure=1.0):
        self.exposure = exposure

    def log_probability(self, y, latent, rows):
        return poisson.logpmf(y, self.exposure * np.exp(latent))


@pytest.mark.slow(strict=True)
def test_a_users_likelihood_is_asked_for_and_must_be_the_fitted_one(tmp_path):
    options = {
        "link": Counts(),
        "sampler": fp.MetropolisSampler(),
        "stopping": fp.AfterIterations(2),
    }
    fit, path = quick_fit("grade ~ x", TABLE, **options), tmp_path / "fit.nc"
    fit.save(path)
    xr.testing.assert_identical(fp.load(path).coef(), fit.coef())
    with pytest.raises(ValueError, match=r"components=\[Counts"):
        fp.load(path).log_likelihood()
    with pytest.raises(ValueError, match="other values than it did in the fit"):
        fp.load(path, components=[Counts(exposure=2.0)])
    loaded = fp.load(path, components=[Counts()])
    for name in ("coef", "log_likelihood"):
        xr.testing.assert_identical(getattr(loaded, name)(), getattr(fit, name)())
    xr.testing.assert_allclose(loaded.bands(), fit.bands(), rtol=1e-10, atol=1e-12)
    xr.testing.assert_identical(loaded.predict(TABLE), fit.predict(TABLE))
    assert loaded.summary().splitlines() == fit.summary().splitlines()
