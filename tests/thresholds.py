"""Every size threshold, shrunk so that a small problem crosses it.

A threshold is a constant that chooses between two routes by size, or that cuts work into tiles,
pieces or checkpoints. Either side must give the same numbers. A limit past which the device
refuses is not one. To add a threshold, give it a row here, and check with a breakpoint that its
scenarios, which are in `threshold_scenarios.py`, do reach the other side.
"""

import sys
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import NamedTuple
from unittest.mock import patch

from pennylane_hlcog.lcog.gaussian import sieve
from pennylane_hlcog.lcog.planning import planner
from pennylane_hlcog.lcog.runtime.compiled import Kernel

PACKAGE = "pennylane_hlcog"


class Threshold(NamedTuple):
    """The scenarios cross all of these constants once they have these values.

    Constants share a row if one is reached only past another.
    """

    values: dict[str, float]
    scenarios: tuple[str, ...]


def row(values, *scenarios):
    return Threshold(values, scenarios)


THRESHOLDS = [
    # Pieces and checkpoints
    row(
        {"lcog.runtime.limits.PIECE": 40},
        "broadcast_kets",
        "fock_gates",
        "broadcast_master_equation",
    ),
    row({"lcog.circuit.simulation.MOST_STORED": 1}, "fock_gradient"),
    row(
        {"lcog.circuit.simulation.MOST_STORED": 1, "lcog.circuit.simulation._SHORTEST_STRETCH": 1},
        "fock_gradient",
    ),
    row({"lcog.fock.pulses._STORED_BYTES": 1}, "fock_gradient"),
    row(
        {"lcog.evolution.derivatives.adjoint_pass._STORED_BYTES": 1},
        "pulse_gradient",
        "damped_pulse_gradient",
    ),
    row({"gradients.adjoint._STEPS_AT_ONCE": 2}, "split_gradient"),
    # Translation and planning
    row({"execution.tapes._MANY_GATES": 1}, "bath"),
    row({"execution.structure._MOST_GATES": 1}, "chosen_gradient"),
    row({"translation.expansion._DENSE_WIRES": 1}, "qubit_operators"),
    row({"translation.expansion.MATRIX_WIRES": 2}, "qubit_operators"),
    row({"translation.exponentials._FEW_MATRICES": 0}, "qubit_operators"),
    row({"translation.hermiticity._MOST_TO_COMPARE": 1}, "qubit_operators"),
    row({"translation.drives._MEMBERS_AT_ONCE": 2}, "pulse"),
    row({"translation.envelopes.MOST_SINGLE_TIMES": 0}, "switched_gradient"),
    row({"translation.schedule._FEW_CLICKS": 0}, "outcomes_without_shots"),
    row({"translation.schedule._FEW_OUTCOMES": 0}, "sampled_feedback"),
    row({"translation.schedule._FEW_COUNTS": 0}, "sampled_feedback"),
    row(
        {
            "lcog.planning.passes.layers._MANY_MODES": 2,
            "lcog.planning.passes.layers._MANY_SWEEPS": 2,
        },
        "bath",
    ),
    row({"lcog.planning.passes.opening.MOST_KETS": 2}, "coherent_kets"),
    row({"lcog.planning.planner.SHALLOW": 0}, "qubit_operators"),
    row({"lcog.instructions.gates.quadratic_exponential.MAX_WORDS": 1}, "qubit_operators"),
    row({"lcog.planning.planner._FEW_SHOTS": 1}, "few_shots"),
    row({"gradients.adjoint._MAX_PROBS_QUBITS": 1}, "gradient_of_probabilities"),
    row({"lcog.circuit.costate._FEW_KETS": 1}, "split_gradient"),
    row({"lcog.instructions.dynamics.forces.FEW_BRANCHES": 1}, "damped_ions"),
    row(
        {
            "lcog.instructions.gates.quadratic_exponential.MAX_WORDS": 1,
            "lcog.instructions.dynamics.forces.FEW_BRANCHES": 1,
        },
        "pushed_ions",
    ),
    # Arrays and indices
    row({"lcog.xp._numpy._FEW": 1, "lcog.xp._numpy._IN_CACHE": 7}, "gaussian_kets"),
    row({"lcog.xp._numpy._FEW_TO_ADD": 1}, "gaussian_mixture", "gaussian_gradient"),
    row({"lcog.xp._extended._PRODUCTS_AT_ONCE": 1}, "long_phase"),
    row({"lcog.runtime.indexing._SHORT": 1}, "gaussian_mixture"),
    row(
        {"lcog.runtime.indexing._SLOTS_PER_KEY": 0, "lcog.runtime.indexing._FREE_SLOTS": 0},
        "gaussian_mixture",
    ),
    # Gaussians and their overlaps
    row({"lcog.circuit.simulation._FEW_TO_MERGE": 1}, "gaussian_mixture"),
    row(
        {"lcog.compression.environments._MANY_SPARE": 0, "lcog.gaussian.table._TILE": 1},
        "lossy_walk",
    ),
    row({"lcog.gaussian.linalg.LONG_PHASE": 0.1}, "qubit_operators", "rotating_cavity"),
    row({"lcog.gaussian.table._MANY_VARIABLES": 1}, "repeated_resets"),
    row({"lcog.gaussian.linalg._SMALL_MATRIX": 2}, "gaussian_mixture"),
    row(
        {
            "lcog.gaussian.taylor._MANY_VARIABLES": 2,
            "lcog.gaussian.taylor._LARGE_TABLE": 1,
            "lcog.gaussian.sieve._POINTS": 5,
        },
        "photons_in_an_interferometer",
    ),
    row({"lcog.gaussian.taylor._RESCALE_EVERY": 1}, "exact_photons"),
    row(
        {"lcog.gaussian.taylor_sum._HIGH_ORDER": 1}, "exact_photons", "photons_in_an_interferometer"
    ),
    row({"lcog.overlaps.matrix_elements._BUDGET": 500}, "gaussian_kets", "exact_photons"),
    row(
        {
            "lcog.overlaps.matrix_elements._FEW_COHERENT": 0,
            "lcog.overlaps.matrix_elements._FEW_ROWS": 0,
        },
        "coherent_kets",
    ),
    row({"lcog.overlaps.matrix_elements._FEW_UNSHARED": 0}, "gaussian_kets"),
    row({"lcog.overlaps.matrix_elements._KERNEL_SIDE": 3}, "lossy_walk"),
    row({"lcog.overlaps.matrix_elements._TRACED_SIDE": 1}, "walk_gradient", "exact_photons"),
    row({"lcog.overlaps.matrix_elements._LEAN_PAIRS": 0}, "gaussian_gradient"),
    row(
        {
            "lcog.overlaps.matrix_elements._FOR_CORES": 0,
            "lcog.overlaps.matrix_elements._FOR_EXECUTOR": 0,
        },
        "lossy_walk",
    ),
    # The diagonal square of a strip must lie in its first tile, so a strip is no taller than wide.
    row(
        {
            "lcog.overlaps.exponential_sum._STRIP": 3,
            "lcog.overlaps.exponential_sum._WIDTH": 5,
            "lcog.readout.expectations._FEW_TERMS": 0,
        },
        "lossy_walk",
    ),
    row(
        {
            "lcog.overlaps.exponential_sum._STRIP": 3,
            "lcog.overlaps.exponential_sum._WIDTH": 5,
            "lcog.overlaps.exponential_sum._REPAYS_LOADING": 0,
        },
        "lossy_walk",
    ),
    # Read-outs
    row(
        {"lcog.readout.expectations._FEW_TERMS": 0},
        "gaussian_kets",
        "coherent_kets",
        "gaussian_gradient",
    ),
    row({"lcog.readout.expectations._MOST_FREED": 0}, "gaussian_kets"),
    row({"lcog.readout.number_basis._TILE": 1}, "exact_photons", "coherent_kets"),
    row({"lcog.readout.phase_space._POINTS_BUDGET": 30}, "coherent_kets", "exact_photons"),
    row({"lcog.readout.phase_space._FEW_TERMS": 0}, "small_cat"),
    row({"lcog.readout.phase_space._SMALL_GRID": 0}, "small_cat"),
    row({"lcog.readout.shared_noise.TERMS_PER_SUM": 0}, "thermal_light"),
    row({"lcog.readout.shared_noise.TILE": 1}, "thermal_cat"),
    row({"lcog.readout.two_states._DENSE_QUBITS": 0}, "qubit_operators"),
    row({"states.hybrid_state._FEW_KETS": 0}, "figures_of_merit"),
    row({"lcog.merit.finite._FEW_AMPLITUDES": 0}, "near_twins"),
    row({"lcog.merit.negativity._FEW_LEVELS": 0}, "wigner_negativity"),
    # Fock form
    row(
        {
            "lcog.evolution.frames.policy.FEW_AMPLITUDES_FOR_A_GATE": 0,
            "lcog.evolution.frames.policy._GATE_LEVELS": 4,
        },
        "bright_kerr",
    ),
    row({"lcog.fock.elementary._MANY_PHASES": 1}, "fock_gates"),
    row(
        {"lcog.fock.spectra._MOST_LEVELS": 0, "lcog.fock.spectra._MOST_FOR_FEW_COLUMNS": 0},
        "fock_gradient",
    ),
    row({"lcog.fock.spectra._MOST_FOR_FEW_COLUMNS": 0, "lcog.fock.cubic._BLOCK": 3}, "fock_gates"),
    row({"lcog.fock.spectra.MOST_SHARED_PHOTONS": 0}, "fock_gates"),
    row({"lcog.fock.spectra._SMALL": 0}, "fock_gates"),
    row({"lcog.fock.displaced_basis.BRIGHT": 3.5}, "dim_kerr"),
    row({"lcog.evolution.frames.policy.FEW_AMPLITUDES_FOR_A_GATE": 0}, "bright_kerr"),
    row({"lcog.state.fock_form._WORTH_CUTTING": 0}, "cut_levels"),
    row({"lcog.evolution.frames.policy._FEW_AMPLITUDES_FOR_AN_EVOLUTION": 0}, "bright_kerr"),
    row({"lcog.instructions.dynamics.unitary_evolution._FEW_AMPLITUDES": 0}, "both_forms"),
    # Mixtures and compression
    row({"lcog.compression.environments._SMALL_ENSEMBLE": 1}, "repeated_resets"),
    row({"lcog.compression.environments.MANY_KETS": 1}, "lossy_walk", "repeated_resets"),
    row({"lcog.compression.environments._MOST_TO_FOLD": 0}, "lossy_walk"),
    row({"lcog.compression.mixtures._SMALL_DENSITY": 1}, "master_equation"),
    row({"lcog.compression.mixtures._LONG_ENVIRONMENT": 0}, "both_forms"),
    row({"lcog.compression.policy._WORTH_COMPRESSING": 4}, "compressed_kets", "compressed_mixture"),
    row(
        {
            "lcog.planning.passes.opening.MOST_KETS": 2,
            "lcog.compression.policy._WORTH_COMPRESSING": 4,
            "lcog.circuit.simulation._FEW_TO_MERGE": 1,
            "lcog.compression.policy._FEW_KETS": 4,
        },
        "compressed_kets",
    ),
    row(
        {
            "lcog.compression.policy._WORTH_COMPRESSING": 4,
            "lcog.compression.cholesky._DENSE": 4,
            "lcog.compression.cholesky._CANDIDATES": 3,
        },
        "compressed_kets",
        "compressed_mixture",
    ),
    row(
        {"lcog.compression.policy.KEEPS_KET_FORM": 1, "lcog.compression.policy._FEW_MEMBERS": 1},
        "compressed_mixture",
    ),
    row(
        {
            "lcog.planning.passes.opening.MOST_KETS": 2,
            "lcog.planning.costs.MOVING_DOUBLINGS": 0,
            "lcog.circuit.simulation._FEW_TO_MERGE": 1,
            "lcog.compression.policy._FEW_TO_MOVE": 3,
        },
        "moved_kets",
    ),
    row(
        {
            "lcog.compression.policy._WORTH_COMPRESSING": 4,
            "lcog.compression.pruning._WORTH_THREADS": 0,
        },
        "compressed_kets",
    ),
    row(
        {
            "lcog.compression.environments._MANY_SPARE": 0,
            "lcog.compression.environments._FEW_KETS": 8,
            "lcog.compression.environments._TOO_MANY_SPARE": 0,
        },
        "lossy_walk",
    ),
    row(
        {
            "lcog.compression.environments._MANY_SPARE": 0,
            "lcog.compression.environments._FEW_KETS": 8,
        },
        "lossy_walk",
    ),
    # Evolutions
    row({"lcog.evolution.propagators.driven_taylor._MOST_COMPILED_ENTRIES": 150}, "pulse"),
    row({"lcog.evolution.stationary.steady_state._MOST_SEEDED": 4}, "steady_state"),
    row(
        {"lcog.evolution.propagators.driven_taylor._REPAYS_LOADING": 0},
        "pulse",
        "damped_pulse_gradient",
    ),
    row({"lcog.evolution.propagators.driven_taylor._FEW_TERMS": 1}, "pulse"),
    row({"lcog.evolution.propagators.driven_step_control._BASIS_NUMBERS": 1}, "pulse"),
    row({"lcog.evolution.propagators.stepper._LONG_REST": 0}, "steps"),
    row({"lcog.evolution.propagators.faber._BASIS_NUMBERS": 1}, "master_equation"),
    row(
        {"lcog.evolution.derivatives.adjoint_integrals._GATHERED": 1},
        "pulse_gradient",
        "damped_pulse_gradient",
    ),
    row(
        {
            "lcog.evolution.propagators.constant_generator._QUICK": 0,
            "lcog.evolution.propagators.constant_generator._DENSE_SPEED": 1e9,
        },
        "stiff_master_equation",
    ),
    row(
        {
            "lcog.evolution.propagators.constant_generator._QUICK": 0,
            "lcog.evolution.propagators.constant_generator._MOST_DENSE_NUMBERS": 0,
        },
        "stiff_master_equation",
    ),
    row(
        {
            "lcog.evolution.propagators.constant_generator._QUICK": 0,
            "lcog.evolution.propagators.dense_exponential._SMALLEST_BLOCK": 1,
        },
        "long_decay",
    ),
    row(
        {"lcog.evolution.truncation.subspace_growth._FEW_ENTRIES": 0},
        "master_equation",
        "pulse_gradient",
    ),
    row({"lcog.evolution.truncation.subspace_growth._FEW_STATES": 0}, "closed_master_equation"),
    row({"lcog.evolution.truncation.subspace_growth._LONG_RUN": 0}, "master_equation"),
    row({"lcog.evolution.truncation.truncated_operators._MANY_BANDS": 0}, "master_equation"),
    row({"lcog.evolution.truncation.truncation_boundary._MANY_PHOTONS": 1}, "master_equation"),
    row(
        {"lcog.evolution.truncation.active_subspace._WORTH_A_FRAME": 1e-9}, "closed_master_equation"
    ),
    row({"lcog.evolution.frames.rotating._FAST": 0}, "rotating_cavity"),
    row({"lcog.evolution.gaussian.driven_propagator._SMALL_SYSTEM": 0}, "gaussian_pulse"),
    row({"lcog.evolution.gaussian.jump_panels._TILE": 1}, "bright_decay"),
    row({"lcog.evolution.stationary.eigenvalues._DENSE": 0}, "lowest_energies"),
    row(
        {
            "lcog.evolution.stationary.slowest_rates._DENSE": 0,
            "lcog.evolution.stationary.eigenvalues._DENSE": 0,
        },
        "slowest_rates",
    ),
    row(
        {
            "lcog.evolution.stationary.resolvent._VECTORS_PER_LU": 2,
            "lcog.evolution.stationary.resolvent._MOST_VECTORS": 1,
        },
        "steady_state",
    ),
    row(
        {
            "lcog.evolution.stationary.eigenvalues._DENSE": 0,
            "lcog.evolution.stationary.lowest_eigenpairs._FEW_ROWS": 0,
        },
        "lowest_energies",
    ),
    row(
        {
            "lcog.evolution.stationary.eigenvalues._DENSE": 0,
            "lcog.evolution.stationary.lowest_eigenpairs.FIRST_PRODUCTS": 1,
        },
        "lowest_energies",
    ),
    row(
        {
            "lcog.evolution.stationary.eigenvalues._DENSE": 0,
            "lcog.evolution.stationary.lowest_eigenpairs.FIRST_PRODUCTS": 1,
            "lcog.evolution.stationary.lowest_eigenpairs.MOST_LU_WORK": 0,
        },
        "lowest_energies",
    ),
    row({"lcog.evolution.stationary.energy_surface._NUMBERS_AT_ONCE": 2000}, "lowest_energies"),
    row({"lcog.evolution.stationary.energy_surface.LARGEST_EXACT_CLUSTER": 1}, "lowest_energies"),
    row({"lcog.evolution.stationary.eigenstates.CHEAP_STATES": 0}, "two_mode_energies"),
    row({"lcog.evolution.stationary.resolvent.CHUNK": 500}, "steady_state"),
    # Shots and single runs
    row({"lcog.sampling.branch._NUMBERS": 2000}, "sampled_quadratures", "sampled_feedback"),
    row({"lcog.sampling.branch._PAIRS": 2000}, "sampled_quadratures"),
    row(
        {"translation.schedule._FEW_OUTCOMES": 0, "lcog.sampling.branch._SMALLEST_PART": 1},
        "sampled_feedback",
    ),
    row({"lcog.sampling.branch._FEW_ROWS": 0}, "sampled_quadratures"),
    row({"lcog.sampling.position._TILE": 200}, "sampled_quadratures"),
    row({"lcog.sampling.position._SHOTS_AT_ONCE": 70}, "sampled_quadratures"),
    row({"lcog.sampling.counting._TILE": 30_000}, "sampled_interferometer"),
    row({"lcog.gaussian.sieve._NUMBERS": 100}, "sampled_interferometer"),
    row({"lcog.sampling.heterodyne._TILE": 3000}, "sampled_interferometer"),
    row({"lcog.sampling.heterodyne._MOST_WORK": 0}, "sampled_interferometer"),
    row({"lcog.sampling.counting._BRIGHT": 0}, "sampled_interferometer"),
    row({"lcog.sampling.discrete._TILE": 500}, "sampled_photons"),
    row({"lcog.monitoring.recorded_runs._MOST_RUNS": 30}, "counted_runs", "homodyne_runs"),
    row({"lcog.monitoring.recorded_runs._AMPLITUDES": 600}, "counted_runs"),
    row({"lcog.monitoring.clicks._STEPS_BETWEEN_CHECKS": 1}, "counted_runs"),
    row({"lcog.monitoring.currents._STEPS_BETWEEN_CUTS": 1}, "homodyne_runs"),
]

ALL_AT_ONCE = {name: value for values, _ in THRESHOLDS for name, value in values.items()}


@contextmanager
def shrunk(values):
    """Give these constants these values. A name that does not exist raises `AttributeError`."""
    with ExitStack() as stack:
        for dotted_name, value in values.items():
            module_name, _, name = f"{PACKAGE}.{dotted_name}".rpartition(".")
            for module in _holders(import_module(module_name), name):
                stack.enter_context(patch.object(module, name, value))
        # A kernel that an earlier test has loaded would otherwise run on both sides.
        for module, kernel in _kernels():
            unloaded = {"compiled": None, "_work": 0.0, "_repays_loading": module._REPAYS_LOADING}
            stack.enter_context(patch.multiple(kernel, **unloaded))
        stack.callback(_forget)
        _forget()
        yield


def _modules():
    return [module for name, module in sys.modules.items() if name.startswith(PACKAGE)]


def _holders(home, name):
    """The module that defines a constant, and those that have imported it."""
    value = getattr(home, name)
    if name.startswith("_"):
        return [home]
    return [module for module in _modules() if vars(module).get(name) is value]


def _kernels():
    for module in _modules():
        if hasattr(module, "_REPAYS_LOADING"):
            yield from ((module, x) for x in vars(module).values() if isinstance(x, Kernel))


def _forget():
    """Clear the routes, and the sieve's chunks of points, that other thresholds have made."""
    planner._remembered.clear()
    sieve._chunk.cache_clear()
