"""Which chains a model gets."""

from jaxdice.annealing.runner import ChainRunner
from jaxdice.fitting.problem import Problem
from jaxdice.models.chains import ModelRunner
from jaxdice.models.model import Model

_CHEAP_SWEEP = 3e3  # in the nanoseconds of `Model.sweep_cost`


def own_runner(problem: Problem, is_forced: bool = False) -> ChainRunner | None:
    """The model's own chains, unless it is so small that its plain ones are as good."""
    if problem.model.sweep_cost() < _CHEAP_SWEEP and not is_forced:
        return None
    return problem.model.chain_runner(problem.data)


def any_runner(problem: Problem, model: Model, max_memory_gb: float | None = None) -> ChainRunner:
    """For the problem's model, or for that of its missing part."""
    return model.chain_runner(problem.data) or ModelRunner(
        model, problem.data, problem.start, problem.unravel, max_memory_gb
    )
