"""A known Z: Metropolis chains locate the posterior, and nothing is estimated."""

from jaxdice.core.runs.budget import Budget
from jaxdice.fitting.locate.exchange import by_metropolis
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.routes.route import Frozen, Route, on_the_likelihood
from jaxdice.fitting.surrogate.surface import Surface
from jaxdice.fitting.weights.exact import ExactWeights
from jaxdice.fitting.weights.likelihood import Likelihood


class KnownZ(Route):
    name = "known Z"
    title = "Known Z"
    methods = ("mcmc",)
    locate = staticmethod(by_metropolis)

    def suits(self) -> bool:
        return self.facts.is_exact

    def freeze(self, located: Located, budget: Budget) -> Frozen:
        problem = located.problem
        likelihood = Likelihood([ExactWeights(problem)])
        sampler = on_the_likelihood(likelihood, located, self.facts.method, budget)
        return Frozen(likelihood, sampler, Surface.of(problem, problem.known_log_z))
