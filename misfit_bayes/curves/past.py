"""What the earlier visits alone say of each subject's curves, as follow-up goes on."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.regression.episodes import Episodes, Pieces


def past_visits(data: Curves, pieces: Pieces) -> list[Curves]:
    """The visits up to the start of each piece. Later ones would give away who survived to make them."""
    starts = np.maximum(pieces.edges[:-1, None], data.followup_start + data.entries)
    return [data.up_to(own) for own in starts]


def carried_forward(data: Curves, y: np.ndarray) -> tuple[Episodes, np.ndarray]:
    """An episode from each visit to the next, once every curve has a value; and the last values, (episode, curve)."""
    pairs, place = np.unique(np.column_stack([data.visit_subject, data.time]), axis=0, return_inverse=True)
    subject, time = pairs[:, 0].astype(int), pairs[:, 1] - data.followup_start
    latest = np.full((len(time), data.n_curves), -1)
    latest[place, data.visit_curve] = np.arange(data.n_visits)
    latest = np.maximum.accumulate(latest, axis=0)
    stop = np.where(np.diff(subject, append=-1) == 0, np.roll(time, -1), np.inf)
    seen = ((latest >= 0) & (data.visit_subject[latest] == subject[:, None])).all(axis=1)
    episodes = Episodes.of(data, y, subject[seen], time[seen], stop[seen])
    return episodes, data.value[latest[seen][episodes.period]]
