"""Results that must not depend on the operating system, the processor or a library's release."""

import ast
import math
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run
from scipy import sparse

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.gaussian.taylor_sum import log_binomials

ROOT = Path(__file__).parent.parent
PACKAGE = Path(hlcog.__file__).parent
PI = Fraction("3.14159265358979323846264338327950288419716939937510")


@pytest.fixture
def repeated_entries_are_kept(monkeypatch):
    """Make `csr_array((values, (rows, columns)), shape)` behave as it does in SciPy 1.13.0."""
    construct = sparse.csr_array.__init__

    def keeping_repeats(self, contents, shape=None, *args, **kwargs):
        if isinstance(contents, tuple) and len(contents) == 2 and np.ndim(contents[0]):
            values, (rows, columns) = contents
            order = np.argsort(rows, kind="stable")
            row_starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
            contents = values[order], columns[order], row_starts.astype(columns.dtype)
        construct(self, contents, shape, *args, **kwargs)

    monkeypatch.setattr(sparse.csr_array, "__init__", keeping_repeats)


@pytest.mark.parametrize("time", [20.0, 1e6, np.inf])
def test_two_photon_loss_leaves_the_odd_weight(repeated_entries_are_kept, time):
    def circuit():
        hlcog.CoherentState(1.0, 0.0, wires="m")
        hlcog.Lindblad(None, [hlcog.AnnihilationOp("m") ** 2], time)
        return qml.expval(hlcog.NumberOperator("m"))

    assert_close(run(circuit), (1 - np.exp(-2)) / 2, 1e-9)


def test_a_sparse_hamiltonian_with_repeated_entries():
    # This is X, with its upper entry stored in two parts.
    matrix = sparse.csr_matrix(([0.25, 0.75, 1.0], [1, 1, 0], [0, 2, 3]), (2, 2))

    def circuit():
        qml.RY(0.4, "q")
        hlcog.CoherentState(1.0, 0.0, wires="m")
        return qml.var(qml.SparseHamiltonian(matrix, "q") @ hlcog.QuadX("m"))

    assert_close(run(circuit), 5 - (2 * np.sin(0.4)) ** 2)
    assert matrix.data.tolist() == [0.25, 0.75, 1.0]


@pytest.mark.parametrize("kappa", [np.pi, 1001 * np.pi])
def test_kerr_keeps_its_phases_on_bright_light(kappa):
    """<a> = α exp(iκ + α²(exp(2iκ) − 1)), which needs κ's distance from a multiple of π."""
    alpha, half_turns = 200.0, round(kappa / np.pi)
    kappa += 1e-5
    excess = float(Fraction(kappa) - half_turns * PI)
    amplitude = (-1) ** half_turns * alpha * np.exp(1j * excess + alpha**2 * np.expm1(2j * excess))

    def circuit():
        hlcog.CoherentState(alpha, 0.0, wires="m")
        hlcog.Kerr(kappa, wires="m")
        return qml.expval(hlcog.QuadX("m")), qml.expval(hlcog.QuadP("m"))

    np.testing.assert_allclose(run(circuit), [2 * amplitude.real, 2 * amplitude.imag], 0, 1e-9)


def test_log_binomials_do_not_keep_the_rounding_of_large_factorials():
    rows = np.array([0, 3, 100_000])
    expected = [[math.log(math.comb(m, j)) if j <= m else -np.inf for j in range(30)] for m in rows]
    np.testing.assert_allclose(log_binomials(rows, 30), expected, 0, 1e-13)


@cache
def syntax_nodes(folder):
    """Each attribute and call in a folder's Python files, with a description of where it is."""
    return [
        (f"{path.name}:{node.lineno}", node)
        for path in sorted(folder.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Attribute | ast.Call)
    ]


def test_no_number_has_a_width_that_depends_on_the_platform():
    """A long double is a double on Windows and Apple silicon. A long has 32 bits on Windows."""
    unportable = {"longdouble", "clongdouble", "float128", "complex256", "long", "ulong"}
    places = [
        place
        for place, node in syntax_nodes(PACKAGE)
        if isinstance(node, ast.Attribute) and node.attr in unportable
    ]
    assert not places


def test_the_demos_print_only_ascii():
    """On Windows, output to a file or a pipe has the local code page, which may lack Greek."""
    prints = {
        place: node
        for place, node in syntax_nodes(ROOT / "demos")
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
    }
    assert prints
    assert not [place for place, call in prints.items() if not ast.unparse(call).isascii()]


@pytest.mark.filterwarnings("ignore::pennylane.exceptions.PennyLaneDeprecationWarning")
def test_an_id_is_accepted_whether_or_not_pennylane_still_has_them():
    def circuit():
        hlcog.Displacement(0.5, 0.0, wires="m", id="kick")
        return qml.expval(hlcog.NumberOperator("m"))

    assert_close(run(circuit), 0.25)


def test_we_use_no_name_that_jax_has_deprecated():
    """JAX serves such a name from its module's `__getattr__`, and warns only the first caller."""
    jax = pytest.importorskip("jax")
    from jax.interpreters import batching, mlir

    modules = {"jax": jax, "jax.core": jax.core, "jax.lax": jax.lax, "jnp": jax.numpy}
    modules |= {"batching": batching, "mlir": mlir}
    uses = [
        (place, modules[owner], node.attr)
        for place, node in syntax_nodes(PACKAGE)
        if isinstance(node, ast.Attribute) and (owner := ast.unparse(node.value)) in modules
    ]
    assert uses
    assert not [(place, name) for place, module, name in uses if name not in vars(module)]
