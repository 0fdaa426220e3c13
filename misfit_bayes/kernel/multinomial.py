"""The integral of a multinomial logit over several normal linear predictors, for one block of subjects."""

from typing import Any

from misfit_bayes.engine.lanes import add_to, exp, if_less, inline, load, spread, store
from misfit_bayes.kernel.memory import Sizes
from misfit_bayes.kernel.nodes import at_node, begin, finish


@inline
def integrate_multinomial(sizes: Sizes, y: Any, mean: Any, covariance: Any, nodes: Any, work: Any, result: Any) -> None:
    """Fill `result` with the log integral and its derivatives in the mean and covariance. y is the level.

    `mean`, `covariance` and `result` point at this block in their first rows.
    """
    size, sums, mass = sizes.n_predictors, begin(sizes, y, covariance, work), spread(1e-300)
    chosen, chance = sums.chosen, sums.spare
    for node in range(sizes.n_nodes):
        odds, own = spread(1.0), if_less(y, 0.5, 1.0, 0.0)
        for q in range(size):
            entry = exp(at_node(sizes, mean, sums.root, nodes, node, q))
            store(chance, q, entry)
            odds += entry
            own += entry * load(chosen, q)
        inverse = 1.0 / odds
        term = own * inverse * load(nodes, node * (size + 1) + size)
        mass += term
        for q in range(size):
            p = load(chance, q) * inverse
            store(chance, q, p)
            slope = term * (load(chosen, q) - p)
            add_to(sums.first, q, slope)
            for r in range(q):
                entry = slope * (load(chosen, r) - load(chance, r)) + term * p * load(chance, r)
                add_to(sums.second, q * size + r, entry)
            add_to(sums.second, q * size + q, slope * (1.0 - 2.0 * p))
    finish(sizes, y, mass, sums, result)
