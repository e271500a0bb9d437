"""A problem that is too large is refused briefly, and the remedy that the message names works."""

import re
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from circuits import N, X, deep, layers, state_after
from helpers import assert_close, run

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.instructions.fock_gate import FockGate
from pennylane_hlcog.lcog.runtime import limits

a, up = hlcog.AnnihilationOp, hlcog.CreationOp


def refusal(call):
    """The message, which must be fit to read."""
    with pytest.raises(hlcog.TermLimitError) as caught:
        call()
    message = str(caught.value)
    assert len(message) < 650
    assert not re.search(r"0x[0-9a-f]{6}|array\(|\n", message)
    comparison = r"(?:needs|makes) ([\d.,e+]+) [^,]*(?:,\d[^,]*)*, and (\S+) are"
    for needed, allowed in re.findall(comparison, message):
        assert float(needed.replace(",", "")) > float(allowed.replace(",", ""))
    return message


def cavity_chain(sites):
    exchanges = [hlcog.QubitRaising(f"q{k}") @ a(k) * 0.3 for k in range(sites)]
    exchanges += [up(k) @ a(k + 1) * 0.5 for k in range(sites - 1)]
    return qml.sum(*exchanges, *map(qml.adjoint, exchanges))


def ising_chain(sites):
    bonds = [qml.Z(k) @ qml.Z(k + 1) for k in range(sites - 1)]
    return qml.sum(*bonds, *(0.7 * qml.X(k) for k in range(sites)))


def evolved_chain(sites):
    return state_after(lambda: (qml.X("q0"), qml.X("q1"), qml.evolve(cavity_chain(sites), 1.0)))


def chain_correlation(sites):
    state = state_after(lambda: [(qml.X(f"q{k}"), hlcog.Rotation(0.0, k)) for k in range(sites)])
    return state.correlation(cavity_chain(sites), [a(0)], up(0), a(0), [0.0, 0.1])


def evolved_spins(sites):
    return run(lambda: (hlcog.Schrodinger(ising_chain(sites), 1.0), qml.expval(qml.Z(0)))[1])


def grid_states(count):
    return state_after(lambda: [hlcog.GKPState(0.0, 0.0, 0.05, k) for k in range(count)])


def mixed_kerr_cats(alpha):
    def gates():
        for mode in (0, 1):
            hlcog.CoherentState(alpha, 0.0, mode)
            hlcog.Kerr(0.3, mode)
        hlcog.Beamsplitter(0.7, 0.0, [0, 1])

    return state_after(gates)


def spins_in_a_bath(modes, **options):
    fields = [0.5 * qml.X(f"q{k}") for k in range(2)]
    bath = [qml.Z(f"q{k % 2}") @ X(k) * 1e-3 + N(k) for k in range(modes)]
    return state_after(lambda: qml.evolve(qml.sum(*fields, *bath), 0.5), **options)


def deep_circuit(**options):
    return state_after(lambda: deep(layers(24)), form="gaussian", **options)


# For each: a call that is refused, the remedy that it names, and the same call with that remedy.
CASES = {
    "a chain of cavities": (partial(evolved_chain, 10), "fewer wires", partial(evolved_chain, 3)),
    "its correlation": (
        partial(chain_correlation, 10),
        "fewer wires",
        partial(chain_correlation, 2),
    ),
    "a chain of spins": (partial(evolved_spins, 24), "fewer wires", partial(evolved_spins, 8)),
    "a beam splitter": (
        partial(mixed_kerr_cats, 30.0),
        "fewer photons",
        partial(mixed_kerr_cats, 3.0),
    ),
    "a bath": (partial(spins_in_a_bath, 30), "tol > 0", partial(spins_in_a_bath, 30, tol=1e-3)),
    "a deep circuit": (deep_circuit, "tol > 0", partial(deep_circuit, tol=1e-6)),
    "grid states": (partial(grid_states, 4), "prepare fewer", partial(grid_states, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_works(name):
    too_large, remedy, mended = CASES[name]
    assert remedy.lower() in refusal(too_large).lower()
    assert mended() is not None


def test_a_gate_is_not_told_to_evolve_for_less_time():
    assert "time," not in refusal(partial(mixed_kerr_cats, 30.0))


def test_the_max_terms_that_is_named_is_enough():
    def circuit():
        deep(layers(5))
        return qml.expval(N("m"))

    message = refusal(lambda: run(circuit, max_terms=20, form="gaussian"))
    exponent = int(re.search(r"max_terms=2\*\*(\d+)", message).group(1))
    assert_close(run(circuit, max_terms=2**exponent, form="gaussian"), run(circuit, form="fock"))


def test_max_terms_is_not_named_where_no_machine_has_room():
    assert "room" not in refusal(partial(evolved_chain, 10))


def test_work_that_is_just_past_its_limit():
    allowed = limits.Limits().allowance(limits.EVOLUTION_WORK / limits.DEFAULT_MAX_TERMS)
    with pytest.raises(limits.ResourceLimitExceeded, match=r"more than the 6.9e\+10 operations"):
        limits.Limits().require_work(1, 1.001 * allowed)


def test_a_raised_limit_is_the_one_that_is_quoted():
    with pytest.raises(
        limits.ResourceLimitExceeded, match=r"1.0e\+12 operations, and 2.7e\+11 are"
    ):
        limits.Limits(max_terms=2**22).require_work(1, 1e12)


def test_a_large_operator_for_a_batch_runs_in_pieces(monkeypatch):
    def circuit():
        hlcog.Schrodinger(qml.X(0) * np.array([0.1, 0.2, 0.3, 0.4]) + 0 * ising_chain(4), 1.0)
        return qml.expval(qml.Z(0))

    # One member has 16 basis states and up to 5 bands.
    monkeypatch.setattr(limits, "_OPERATOR_ELEMENTS", 100 / limits.DEFAULT_MAX_TERMS)
    assert_close(run(circuit), np.cos([0.2, 0.4, 0.6, 0.8]), 1e-9)


def test_a_machine_with_too_little_memory(monkeypatch):
    def exhausted(*_):
        return np.empty(1 << 59, np.uint8)

    monkeypatch.setattr(FockGate, "on_stored_levels", exhausted)
    message = refusal(lambda: state_after(lambda: (hlcog.FockState(1, 0), hlcog.Kerr(0.1, 0))))
    assert re.search("Kerr on wires.*more memory than the machine can give", message)


def refusal_of_gates(gates, **options):
    with pytest.raises(hlcog.TermLimitError) as caught:
        run(
            lambda: (gates(), qml.expval(qml.sum(*map(N, range(6)))))[1], form="gaussian", **options
        )
    return str(caught.value)


def test_a_refusal_names_its_cause_and_only_remedies_that_apply():
    def layers():
        for k in range(8):
            qml.H("q"), hlcog.ConditionalDisplacement(1.0, k, ["q", 0])

    grids = refusal_of_gates(lambda: [hlcog.GKPState(0.0, 0.0, 0.05, m) for m in range(6)])
    assert "prepared superposition" in grids
    assert not any(word in grids for word in ("controlled", "tol >", "ackprop"))
    deep = refusal_of_gates(layers, max_terms=100)
    assert all(part in deep for part in ("128 Gaussian kets", "controlled", "tol > 0"))
    assert "ackprop" not in deep


def test_kets_that_outgrow_compression_are_refused_early():
    def spin_boson():
        for _ in range(40):
            qml.RX(0.25, "q")
            for mode in range(6):
                hlcog.ConditionalDisplacement(0.06, np.pi / 2, ["q", mode])
                hlcog.Rotation(0.15 * (1 + mode), mode)

    assert "independent Gaussian kets, which grow" in refusal_of_gates(spin_boson, tol=1e-6)
