"""The step that `pm.sample` picks for a sparse mixture."""

import logging
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence

from pymc_sparsemix.model.variables import part_op
from pymc_sparsemix.steps.chain import Chain, Options
from pymc_sparsemix.steps.step import MixtureStep, find_parts
from pymc_sparsemix.support.checks import one_of, whole_number

_log = logging.getLogger("pymc.sparsemix")


class SparseMixtureGibbs(MixtureStep):
    """The Gibbs sampler for sparse mixtures.

    `pm.sample` assigns it by itself, and passes on options as in
    ``pm.sample(sparse_mixture={"scheme": "paper"})``.

    Parameters
    ----------
    vars : SparseMixture, variable or list of them, optional
        What to update; by default every mixture in the model.
    scheme : {"auto", "paper"}
        ``"paper"`` is Appendix 1. ``"auto"`` samples the same posterior and adds split-merge and
        collapsed moves, wherever the rest of the model leaves them exact.
    init : int or (N,) array_like, optional
        The start: a number of k-means groups, or one label for each row. By default, any
        ``initvals`` of the allocations or means, and otherwise K groups; with split-merge, every
        second chain starts from one group instead, so that a dependence on the start shows.
    permute : bool
        Relabel the components at random after each sweep. The user's variables on the component
        dimension go along. It is left out where another variable depends on the parameters.
    thin : int, optional
        Sweeps for each recorded draw, warm-up included. Unless it is given, a table with
        categorical, count or diagonal columns, an outcome or latent rows gets as many as warm-up
        finds it to need, within a budget of work; any other mixture gets 1.
    threads : int
        Threads for the passes over the rows; the draws do not depend on it.
    model, rng, initial_point, compile_kwargs
        As for PyMC's own steps.
    """

    name = "sparse_mixture"

    def __init__(
        self,
        vars: Any = None,
        *,
        scheme: str = "auto",
        init: Any = None,
        permute: bool = True,
        thin: int | None = None,
        threads: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        scheme = one_of("scheme", scheme, ("auto", "paper"))
        thin = None if thin is None else whole_number("thin", thin)
        threads, chains, variables = whole_number("threads", threads), [], []
        model = pm.modelcontext(model)
        for graph, owned in find_parts(model, vars):
            permutes = (
                bool(permute)
                and (owned | graph.hidden) - (graph.outside.keys() - {"allocations"})
                >= graph.declaration.per_component
            )
            options = Options(scheme, init, permutes, thin, threads)
            chains.append(chain := Chain(graph, owned, options, compile_kwargs))
            if chain.notice:
                _log.warning(chain.notice)
            variables += [value for part, value in graph.free.items() if part in owned]
        super().__init__(chains, variables, rng, model)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim every part of a mixture that has allocations, except its rows."""
        op = part_op(var)
        ours = op is not None and op.part != "rows" and not op.declaration.marginalize
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE


STEP_METHODS.append(SparseMixtureGibbs)
