from bmnet.methods.boundary.checked import Plan
from bmnet.methods.boundary.contraction import contract
from bmnet.methods.boundary.sweep import Sweep, SweepOptions


def sweep_of(model, max_bond, engine="compiled", precondition=True):
    plan = Plan(model._model.spins, precondition=precondition)
    return Sweep(plan.grid(model._model.spins), plan.cells, SweepOptions(max_bond, engine))


def contraction_of(*arguments, **options):
    return contract(sweep_of(*arguments, **options))
