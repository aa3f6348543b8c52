import jax
import numpy as np
import pytest

import pensionjax as pj
from pensionjax.life_cycle import State


@pytest.fixture(scope="session")
def baseline():
    return pj.load_model("blake_wright_zhang")


@pytest.fixture(scope="session")
def liquid():
    return pj.load_model("liquid_saver")


@pytest.fixture(scope="session")
def late_joiner(baseline):
    """Three working years and four retired, with every term of the plan in force."""
    plan = pj.life_cycle.Plan(
        entry_age=62,
        final_age=68,
        initial_wealth=2.0,
        min_contribution_rate=0.03,
        max_contribution_rate=0.15,
        employer_contribution_rate=0.05,
        fee=0.01,
        state_pension=0.2,
    )
    changes = {
        "plan": plan,
        "mortality": pj.GompertzMakeham(mode=72, scale=6, accident_rate=0.01),
        "annuity.loading": 0.03,
        "preferences.risk_aversion": 4,
        "preferences.eis": 0.4,
        "preferences.bequest": 1.5,
    }
    return pj.replace(baseline, changes)


@pytest.fixture(scope="session")
def decisions():
    """A rule's choices over arrays of states."""
    compiled = jax.jit(lambda rule, state: jax.vmap(rule)(state))
    return lambda rule, *state: compiled(rule, State(*(x.astype(float) for x in np.broadcast_arrays(*state))))
