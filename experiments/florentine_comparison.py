"""The README's picture: the exact posterior, jaxdice's and ergmx's, for edges + kstar(2).

pip install ergmx
python -m experiments.florentine_comparison
"""

from pathlib import Path

import ergmx
import numpy as np

import jaxdice
from experiments.benchmarks.ergm import TWO_STAR, as_graph
from jaxdice.results.plots import canvas, posteriors

network = jaxdice.florentine_business()
model = jaxdice.ergm(network, TWO_STAR)
observed = np.asarray(model.statistics(network))


def log_joint(thetas):
    log_prior = np.sum(jaxdice.normal(0.0, 10.0).log_prob(thetas), axis=1)
    return log_prior + thetas @ observed - model.exact_log_z(thetas)


exact = jaxdice.quadrature(log_joint, [-4.5, -0.9], [2.0, 0.35], points=96)
ours = jaxdice.fit_ergm(network, TWO_STAR, ess=50_000).with_details(exact=exact.record())
theirs = np.reshape(
    ergmx.bergm(as_graph(network), TWO_STAR, main_iters=10_000, seed=0).chains, (-1, 2)
)

figure, grid = canvas.panels(1, 2, 4.6, 3.0)
for index, (axes, limits) in enumerate(zip(grid.flat, [(-4.2, 0), (-0.4, 0.5)], strict=True)):
    posteriors.marginal(axes, ours, index)
    axes.hist(
        theirs[:, index],
        60,
        density=True,
        histtype="step",
        color=canvas.ALERT,
        lw=1.5,
        label="ergmx",
    )
    axes.set_xlim(limits)
grid[0, 0].legend(frameon=False)
Path("docs/images/florentine.png").write_bytes(canvas.rendered(figure))

for name, mean, sd in [
    ("exact", exact.mean, exact.sd),
    ("jaxdice", ours.mean, ours.sd),
    ("ergmx", theirs.mean(axis=0), theirs.std(axis=0)),
]:
    print(f"{name:<8} means {mean.round(3)}  sds {sd.round(3)}")
