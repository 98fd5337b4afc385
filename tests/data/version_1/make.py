"""How fpmodel 0.1.0 made the files here, which xz then packed. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp

FORMULAS = {
    "difference": "z - base ~ age + age**2 + trt - nothere",
    "logic": "I(n ^ 2) ~ I((age > 0) + (base > 0)) + C(trt ^ 1)",
    "shared": "z ~ 0 + scale(`CD4+`) + scale(`CD4-`)",
}

if __name__ == "__main__":
    here, rng = Path(__file__).parent, np.random.default_rng(1)
    subject, time = np.divmod(np.arange(48), 4)
    age, base, plus, minus = rng.normal(size=(4, 12))[:, subject]
    table = pd.DataFrame(
        {"subject": subject, "time": time, "age": age, "base": base, "trt": subject % 2}
        | {"CD4+": 500 + 100 * plus, "CD4-": minus, "n": rng.integers(6, size=48)}
        | {"z": age + minus + rng.normal(size=48)}
    ).round(3)
    table.to_csv(here / "table.csv", index=False)
    process = fp.LatentGaussianProcess(fp.BSplineBasis(n_basis=4))
    runner = fp.AMCEM(process=process, link=fp.TobitLink(), max_iter=3, n_draws=2, n_chains=1)
    expected = {}
    for name, formula in FORMULAS.items():
        fit = runner.fit(formula, table, seed=1, progress=False)
        fit.save(here / f"{name}.nc")
        expected[name] = fit.predict(table.head(8), [0, 3]).latent.values.tolist()
    (here / "predictions.json").write_text(json.dumps(expected) + "\n")
