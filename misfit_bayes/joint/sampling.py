"""How one fit is to be sampled, and where several run."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import check_choice, check_count, check_probability
from misfit_bayes.inference.proposal import LARGE
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.parallel import Seed, available_cores, check_executor, resolve_seed, two_threads
from misfit_bayes.standard.settings import Settings

SAMPLERS = ("auto", "nuts")


@dataclass
class Sampling:
    """The arguments of `JointModel.fit`, checked.

    A `brief` fit is a variant of one whose curves have been checked. It checks the rest, and so needs fewer draws.
    """

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: Any = None
    target_accept: Any = None
    progressbar: bool = False
    executor: Any = None
    sampler: str = "auto"
    brief: bool = False

    def __post_init__(self) -> None:
        self.draws = None if self.draws is None else check_count("draws", self.draws, 8, 1_000_000)
        self.tune = None if self.tune is None else check_count("tune", self.tune, 1, 1_000_000)
        self.chains = check_count("chains", self.chains, 1, 1000)
        self.target_accept = check_probability(
            "target_accept", 0.8 if self.target_accept is None else self.target_accept
        )
        self.cores = available_cores() if self.cores is None else check_count("cores", self.cores, 1, 10_000)
        check_executor(self.executor)
        check_choice("sampler", self.sampler, SAMPLERS)

    @property
    def for_refits(self) -> dict[str, Any]:
        """What a fit keeps of these, as `sampler["refits"]`. The rest belongs to the machine."""
        return {name: getattr(self, name) for name in ("draws", "tune", "chains", "target_accept", "sampler")}

    @classmethod
    def like(cls, source: Posterior | Curves, random_seed: Seed, cores: int | None) -> "Sampling":
        """A fit's own settings, and its seed unless another is given. For data, the defaults."""
        if isinstance(source, Curves):
            return cls(resolve_seed(random_seed), cores=cores)
        used = source.sampler
        seed = resolve_seed(used["random_seed"] if random_seed is None else random_seed)
        return cls(seed, cores=cores, **used.get("refits", {"chains": used["chains"]}))


def refitting_on(executor: Any, cores: int | None, data: Curves, model: Settings) -> AbstractContextManager[Any]:
    """The user's executor, if any. Else small fits overlap, since each spends half its time in Python, on one core.

    Large ones would need twice the memory, and the user's own functions may not be safe in threads.
    """
    is_ours = model.change is None and isinstance(model.family, str)
    overlap = executor is None and is_ours and data.n_subjects < LARGE and (cores or available_cores()) > 1
    return two_threads() if overlap else nullcontext(executor)
