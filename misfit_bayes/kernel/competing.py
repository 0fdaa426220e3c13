"""The integral of the likelihood of competing events over their normal log hazards, for one block of subjects.

exp(eta_k) is a subject's cumulative hazard of cause k, of which the share s_k lies in the interval of the subject's
event. With W the sum of those parts and B that of the rest, an event of cause c has the chance
exp(-B) s_c exp(eta_c) (1 - exp(-W)) / W. For a censored subject every share is zero, and the chance is exp(-B).
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, add_to, advance, clip, exp, if_less, inline, load, spread, store
from misfit_bayes.kernel.memory import Sizes
from misfit_bayes.kernel.nodes import at_node, begin, finish


@inline
def spread_over(within: Any) -> Any:
    """(1 - exp(-W)) / W, and the first two derivatives of its log."""
    inverse, survival = 1.0 / clip(within, 1e-3, 1e150), exp(0.0 - within)
    odds = survival / (1.0 - survival + 1e-300)
    return (
        if_less(within, 1e-3, 1.0 - within * (0.5 - within * (1 / 6)), (1.0 - survival) * inverse),
        if_less(within, 1e-3, within * (1 / 12) - 0.5, odds - inverse),
        if_less(within, 1e-3, 1 / 12, inverse * inverse - odds * (1.0 + odds)),
    )


@inline
def integrate_competing(sizes: Sizes, y: Any, mean: Any, covariance: Any, nodes: Any, work: Any, result: Any) -> None:
    """As `integrate_multinomial`. `y` points at rows of the cause and each share; `result` gains their slopes."""
    size, stride, cause = sizes.n_predictors, sizes.n_blocks, load(y, 0)
    sums, mass = begin(sizes, cause, covariance, work), spread(1e-300)
    rate, slope, by_share = sums.spare, advance(sums.spare, WIDTH * size), advance(sums.spare, 2 * WIDTH * size)
    for q in range(size):
        store(by_share, q, 0.0)
    for node in range(sizes.n_nodes):
        within, total, own = spread(0.0), spread(0.0), if_less(cause, 0.5, 1.0, 0.0)
        for q in range(size):
            entry = exp(clip(at_node(sizes, mean, sums.root, nodes, node, q), -700.0, 100.0))
            store(rate, q, entry)
            total += entry
            within += entry * load(y, (1 + q) * stride)
            own += entry * load(y, (1 + q) * stride) * load(sums.chosen, q)
        factor, first, second = spread_over(within)
        term = exp(within - total) * own * factor * load(nodes, node * (size + 1) + size)
        mass += term
        for q in range(size):
            part = load(rate, q) * load(y, (1 + q) * stride)
            bend = (1.0 + first) * part - load(rate, q)
            store(slope, q, bend + load(sums.chosen, q))
            add_to(sums.first, q, term * load(slope, q))
            add_to(by_share, q, term * (1.0 + first) * load(rate, q))
            add_to(sums.second, q * size + q, term * bend)
            for r in range(q + 1):
                entry = load(slope, q) * load(slope, r) + second * part * load(rate, r) * load(y, (1 + r) * stride)
                add_to(sums.second, q * size + r, term * entry)
    inverse, after = finish(sizes, cause, mass, sums, result), 1 + size * (size + 1)
    store(result, after * stride, 0.0)
    for q in range(size):
        own = if_less(0.5, load(sums.chosen, q), 1.0 / load(y, (1 + q) * stride), 0.0)
        store(result, (after + 1 + q) * stride, load(by_share, q) * inverse + own)
