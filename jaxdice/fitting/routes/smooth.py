"""A known Z with gradients: Newton's method finds the peak, and a Student-t or NUTS draws."""

from jaxdice.core.runs.budget import Budget
from jaxdice.fitting.locate.located import Located
from jaxdice.fitting.locate.newton import by_newton
from jaxdice.fitting.objectives import Exact, Objective
from jaxdice.fitting.problem import Problem
from jaxdice.fitting.routes.route import FEW_PARAMETERS, Frozen, Route
from jaxdice.fitting.sampling.explore import explore
from jaxdice.fitting.surrogate.pools import frozen_surface
from jaxdice.fitting.surrogate.surface import Surface
from jaxdice.fitting.weights.exact import ExactWeights
from jaxdice.fitting.weights.likelihood import Likelihood
from jaxdice.fitting.weights.pools import thetas_per_trial


class SmoothKnownZ(Route):
    name = "known Z, smooth"
    methods = ("nuts", "peak")

    @property
    def title(self) -> str:  # type: ignore[override]
        return "NUTS" if self.facts.method == "nuts" else "Newton's method"

    def suits(self) -> bool:
        facts = self.facts
        return facts.is_exact and (facts.method in self.methods or facts.size > FEW_PARAMETERS)

    def locate(self, problem: Problem, budget: Budget) -> Located:
        tolerance = 1e-4 if self.facts.method == "peak" else 0.05  # draws need only a start
        return by_newton(problem, budget, exact_tolerance=tolerance)

    def freeze(self, located: Located, budget: Budget) -> Frozen:
        facts = self.facts
        surface = frozen_surface(located.problem, None, budget.journal)
        proposal = explore(surface, located, facts.method, budget)
        likelihood = Likelihood([ExactWeights(located.problem)])
        count = thetas_per_trial(facts.ess, facts.size, proposal.is_chain)
        return Frozen(likelihood, proposal.sampler(likelihood, surface, count), surface)

    def objective(self, located: Located, budget: Budget) -> Objective:
        problem = located.problem
        exact = Exact(Surface.of(problem, problem.known_log_z))
        return Objective([exact], lambda theta: Likelihood([ExactWeights(problem)]), True)
