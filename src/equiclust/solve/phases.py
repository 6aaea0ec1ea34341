"""Every phase with its parameters. This is the one place where the plan's parameters are handed to phases."""

from functools import partial

from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import packing_trial
from equiclust.phases.construct.relaxation import Relaxation
from equiclust.phases.exact_items.phase import ExactItems
from equiclust.phases.gap.item_prices import ItemBound
from equiclust.phases.local_search.phase import LocalSearch, Mend
from equiclust.phases.presolve.phase import CheckRelations
from equiclust.phases.presolve.refusal import CheckCounts
from equiclust.phases.sampled.leaving_out import LeavingOut
from equiclust.phases.sampled.phase import Engine, Refine
from equiclust.phases.sampled.sketched import Sketched
from equiclust.solve.parameters import PlanParameters


class Phases:
    """Phases are frozen, so a step that needs a variant of one makes it with `dataclasses.replace`."""

    def __init__(self, parameters: PlanParameters) -> None:
        engine, assignment = parameters.engine, parameters.assignment
        self.check_counts = CheckCounts(partial(packing_trial, parameters=assignment), assignment.presolve)
        self.check_relations = CheckRelations(assignment.presolve)
        self.assign = Assign(assignment=assignment)
        self.engine = Engine(parameters=engine, assignment=assignment)
        self.refine = Refine(parameters=engine, assignment=assignment)
        self.sketched = Sketched(parameters=engine, assignment=assignment)
        self.leaving_out = LeavingOut(parameters=parameters.leaving_out, engine=engine, assignment=assignment)
        self.relaxation = Relaxation(engine=engine, assignment=assignment)
        self.search = LocalSearch(parameters=parameters.local_search)
        self.mend = Mend(parameters=parameters.local_search)
        self.exact = ExactItems(parameters.exact)
        self.item_bound = ItemBound(parameters.item_bound)
