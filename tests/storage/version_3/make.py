"""How fpmodel 0.3.0 made the files here. Never regenerate them."""

import json
import lzma
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp


class Subclass(fp.AdaptiveTruncation):
    pass


if __name__ == "__main__":
    here, rng = Path(__file__).parent, np.random.default_rng(1)
    subject, time = np.divmod(np.arange(120), 5)
    x, level = rng.normal(size=(2, 24))[:, subject]
    y = (x / 2 + level + rng.normal(size=120) > 0) * 1
    table = pd.DataFrame({"subject": subject, "time": time, "x": x, "y": y}).round(3)
    table.to_csv(here / "table.csv", index=False)
    small = {"process": fp.LatentGaussianProcess(fp.BSplineBasis(4)), "n_draws": 4, "max_iter": 4}
    runners = {
        "default": fp.AMCEM(**small),
        "unstarted": fp.AMCEM(stopping=fp.AfterIterations(0), **small),
        "strength": fp.AMCEM(
            constraint=fp.AdaptiveTruncation(strength=3, coef_penalty=2),
            stopping=fp.Settled(20, 8),
            **small,
        ),
        "bounded": fp.AMCEM(
            constraint=fp.AdaptiveTruncation(freeze_after=2, strength=30),
            prior=fp.SmoothPrior(4),
            **small,
        ),
        "published": fp.AMCEM.as_published(**small),
        "subclass": fp.AMCEM(constraint=Subclass(freeze_after=1, anchor=0), **small),
    }
    expected = {}
    for name, runner in runners.items():
        fit, path = runner.fit("y ~ x", table, seed=1, progress=False), here / f"{name}.nc"
        fit.save(path, draws=False)
        path.with_suffix(".nc.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()
        expected[name] = {
            "coef": fit.coef([1, 3]).values.tolist(),
            "se": fit.bands([1, 3])["se"].values.tolist(),
            "probability": fit.predict(table.head(8), [1, 3])["probability"].values.tolist(),
            "log_posterior": fit.log_posterior(),
        }
    (here / "answers.json").write_text(json.dumps(expected) + "\n")
