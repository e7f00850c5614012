"""Ten-fold cross-validation beside the lasso, on the progression of diabetes in 442 patients.

The covariates are ten measurements and their products in pairs. Each fold is one data set of
`fit_many`, and its summary predicts the rows that were held out.
"""

import argparse
import importlib

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import wtgs


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--framework", choices=["numpyro", "pyro"], default="numpyro")
    parser.add_argument("--folds", type=int, default=10)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args(argv)
    front_end = importlib.import_module(f"wtgs.{args.framework}")

    X, y = load_diabetes(return_X_y=True)
    X = PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(X)
    folds = list(KFold(args.folds, shuffle=True, random_state=0).split(X))

    kernel = front_end.WTGS(front_end.normal_model())
    datasets = [(X[train], y[train]) for train, _ in folds]
    fits = wtgs.fit_many(kernel, datasets, num_warmup=args.warmup, num_samples=args.draws)

    predicted = {"wtgs": np.empty_like(y), "lasso": np.empty_like(y)}
    kept = {"wtgs": [], "lasso": []}
    for summary, (train, test) in zip(fits, folds, strict=True):
        predicted["wtgs"][test] = summary.predict(X[test]).mean
        kept["wtgs"].append(summary.model_size.mean)
        lasso = make_pipeline(StandardScaler(), LassoCV(eps=0.01)).fit(X[train], y[train])
        predicted["lasso"][test] = lasso.predict(X[test])
        kept["lasso"].append(np.count_nonzero(lasso[-1].coef_))

    errors = {name: np.sqrt(np.mean((y - found) ** 2)) for name, found in predicted.items()}
    for name, error in errors.items():
        print(f"{name:>5}: held-out RMSE {error:.1f}, with {np.mean(kept[name]):.1f} covariates")
    return errors


if __name__ == "__main__":
    main()
