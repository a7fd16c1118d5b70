"""The policy that a plan searches under, chosen once from the options and the shape of the problem."""

import math
from dataclasses import replace

import numpy as np

from ..inputs.options import Options
from ..objectives.gathered import FEW_OUTPUTS
from ..objectives.glm import GLM
from ..optim.policy import Policy
from ..optim.solve import EXACT

# Problems that are solved together take different ways to their minima. They go this far, so that what each
# then decides does not depend on its companions.
SHARED = 1e-10
# Work on this many entries costs little more than the calls from Python that ask for it.
CHEAP = 2**16
# A pass of this many products costs more than all else in a move.
DEAR = 2**26
# The search's ridge is this over n: a normal prior with a deviation near three, for balanced classes.
PRIOR = 0.5


def policy_for(objective: GLM, options: Options, scored_only: bool = False, rare: bool = False) -> Policy:
    """Return the policy of a fit or, if ``scored_only``, of a fold. ``rare`` columns are mostly zero."""
    rows = objective.response.count
    policy = _for_shape(objective, options)
    if rows * objective.choices <= 2 * CHEAP:
        policy = _for_small_data(policy)
    if rare and rows <= CHEAP / 2:  # Among more rows than that, a single one weighs little.
        policy = _for_rare_columns(policy)
    if objective.quadratic:
        policy = _exact_model(policy, objective)
    if objective.supports > 1:
        policy = _support_for_each_output(policy, objective)
    if options.l2 == "cv":
        policy = _for_new_rows(policy, objective, scored_only)
    return policy


def _for_shape(objective: GLM, options: Options) -> Policy:
    """Return the policy whose effort suits the numbers of rows and columns."""
    rows = objective.response.count
    products = rows * objective.choices * (objective.response.outputs or 1)
    cheap_columns = CHEAP / rows
    # A pool may be wide where its columns are short, or where a pass over all of X costs far more anyway.
    affordable_pool = max(cheap_columns, objective.choices / 64)
    pool = int(np.clip(affordable_pool, 24, 192))
    measured = int(np.clip(cheap_columns, 4, 96))
    # A detour leads somewhere only in a wide pool, and on enough rows for the model to hold that far.
    useful_detour = min(pool / 8, rows / 256)
    return Policy(
        options,
        tolerance=_tolerance(objective, options),
        grows=options.refine,
        exchanges=options.refine,
        pool=pool,
        measured=min(measured, Policy.measured),
        first_columns=measured,
        detour=int(np.clip(useful_detour, 3, Policy.detour)),
        candidates=min(pool // 8, Policy.candidates),
        # The cheaper a pass is, the less an exchange need gain.
        diminishing=Policy.diminishing * min(1, products / DEAR),
        search_ridge=PRIOR / rows,
    )


def _tolerance(objective: GLM, options: Options) -> float:
    # With a step of the caller's own, the iterates should be the paper's to the last backtrack.
    if objective.quadratic or options.initial_step != "auto":
        return EXACT
    if objective.stackable:
        return SHARED
    # Comparing supports needs the loss only to a small part of one row's share.
    return min(0.05 / objective.response.count, 5e-4)


def _for_small_data(policy: Policy) -> Policy:
    """Where passes cost next to nothing none is worth saving, and a second start beats measuring."""
    return replace(policy, standout=math.inf, second_start=True, measured=0)


def _for_rare_columns(policy: Policy) -> Policy:
    """On a column that is mostly zero a quadratic model errs widely, and an early mistake costs most."""
    measured = 2 * policy.first_columns
    return replace(
        policy,
        pool=max(policy.pool, measured),
        measured=measured,
        candidates=Policy.candidates,
        always_fresh=32,
        # A large coefficient says little of such a column's worth.
        clear_gap=math.inf,
    )


def _trusting_the_model(policy: Policy) -> Policy:
    """Take the quadratic model's gains and costs as they are, with no extra starts to mend its mistakes."""
    return replace(policy, measures_costs=False, measured=0, first_columns=0, always_fresh=0)


def _exact_model(policy: Policy, objective: GLM) -> Policy:
    """A quadratic loss is its own model, but for any bounds. So nothing that it proposes is in doubt."""
    bounded = objective.structure.bounds is not None
    return replace(
        _trusting_the_model(policy),
        detour=Policy.detour,
        candidates=Policy.candidates if bounded else 0,
        diminishing=0,
    )


def _support_for_each_output(policy: Policy, objective: GLM) -> Policy:
    """Each output's model holds the others still, so it is trusted for small moves only."""
    # A few outputs that depend on each other would all take the same column if they moved at once.
    in_turns = objective.supports <= FEW_OUTPUTS and not objective.quadratic
    return replace(
        _trusting_the_model(policy),
        outputs_at_once=1 if in_turns else math.inf,
        candidates=objective.supports if in_turns else 0,
        pool=96,
        cross_products=0,
        first_stage=0,
        growth_factor=4 / 3,
        standout=math.inf,
        detour=policy.detour if objective.quadratic else 3,
        # A round's gain is spread over all the supports.
        diminishing=0 if objective.quadratic else 5e-4 / objective.supports,
        # Each support rests on few rows, and under less ridge would fit their noise.
        search_ridge=0.1,
        light_evidence=0 if in_turns else _noise_gain(objective),
    )


def _for_new_rows(policy: Policy, objective: GLM, scored_only: bool) -> Policy:
    """Under a cross-validated ridge the aim is new rows, for which a deep search only fits more noise."""
    shallow = replace(
        _trusting_the_model(policy),
        # Folds are many, and only grow.
        iterates=not (scored_only and policy.grows),
        first_columns=0 if scored_only else policy.first_columns,
        evidence=_noise_gain(objective),
        fresh_starts=math.inf,
        second_start=False,
    )
    if objective.supports > 1:
        return shallow
    pool = Policy.pool // 2 if scored_only else Policy.pool
    return replace(shallow, pool=pool, ranks_by_curvature=False, widest_pool=Policy.pool, detour=3)


def _noise_gain(objective: GLM) -> float:
    """Return about how much the best of the columns would raise the log-likelihood if all were noise."""
    return math.log(max(objective.choices, 1))
