"""Ways to estimate an error rate. Each owns its batches, its stopping and its rows' fields."""

from mimo_bench.estimators.estimator import Estimator
from mimo_bench.estimators.plain import Plain
from mimo_bench.estimators.splitting.estimator import Splitting

ESTIMATORS: dict[str, type[Estimator]] = {"plain": Plain, "splitting": Splitting}
