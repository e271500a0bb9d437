"""An independent reference: truncated Fock space, from the operators' defining formulas.

It shares no code with the package, and reads only the names, parameters and wires of operators.
A mixed state is a stack of kets, and a mid-circuit measurement splits the run into branches.
"""

from functools import cache, lru_cache, reduce

import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.linalg import expm, logm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply
from scipy.special import gammaln


@cache
def lowering(cutoff):
    return sparse.diags(np.sqrt(np.arange(1, cutoff)), 1, format="csr", dtype=complex)


@cache
def ladders(count, cutoff):
    eye = sparse.identity(cutoff, format="csr")
    factors = [[lowering(cutoff) if i == j else eye for j in range(count)] for i in range(count)]
    return [reduce(sparse.kron, row).tocsr() for row in factors]


def dag(a):
    return a.conj().T


def minus_adjoint(a):
    return a - dag(a)


def position(a):
    """x at hbar = 1."""
    return (a + dag(a)) / np.sqrt(2)


def momentum(a):
    return -1j * (a - dag(a)) / np.sqrt(2)


def passive(U, *modes):
    h = logm(np.asarray(U, complex))
    return sum(h[i, j] * dag(a) @ b for i, a in enumerate(modes) for j, b in enumerate(modes))


# Each gate is exp of this, given its parameters and then its modes' lowering operators.
EXPONENTS = {
    "Displacement": lambda r, f, a: minus_adjoint(r * np.exp(1j * f) * dag(a)),
    "Rotation": lambda f, a: 1j * f * dag(a) @ a,
    "Squeezing": lambda r, f, a: minus_adjoint(r / 2 * np.exp(-1j * f) * a @ a),
    "QuadraticPhase": lambda s, a: 0.5j * s * position(a) @ position(a),
    "Beamsplitter": lambda t, f, a, b: minus_adjoint(t * np.exp(1j * f) * a @ dag(b)),
    "TwoModeSqueezing": lambda r, f, a, b: minus_adjoint(r * np.exp(1j * f) * dag(a) @ dag(b)),
    "ControlledAddition": lambda s, a, b: -1j * s * position(a) @ momentum(b),
    "ControlledPhase": lambda s, a, b: 1j * s * position(a) @ position(b),
    "InterferometerUnitary": passive,
    "Kerr": lambda k, a: 1j * k * dag(a) @ a @ dag(a) @ a,
    "CrossKerr": lambda k, a, b: 1j * k * dag(a) @ a @ dag(b) @ b,
    "Parity": lambda *modes: sum(1j * np.pi * dag(a) @ a for a in modes),
}
TWO_BRANCH = {
    "ControlledDisplacement": "Displacement",
    "ControlledRotation": "Rotation",
    "ControlledSqueezing": "Squeezing",
    "ControlledBeamsplitter": "Beamsplitter",
}


LARGEST_DENSE = 100


def exponential(exponent):
    """exp(exponent), as a function of columns. Small sets of coupled levels get dense matrices."""
    if exponent.shape[0] <= LARGEST_DENSE:
        return expm(exponent.toarray()).__matmul__
    sets = connected_components(exponent != 0, directed=False)[1]
    if (sizes := np.bincount(sets)).max() > LARGEST_DENSE:
        return lambda columns: expm_multiply(exponent, columns)
    places = np.empty_like(sets)
    places[np.argsort(sets, kind="stable")] = np.concatenate([np.arange(n) for n in sizes])
    entries, blocks = exponent.tocoo(), np.zeros((len(sizes), sizes.max(), sizes.max()), complex)
    np.add.at(blocks, (sets[entries.row], places[entries.row], places[entries.col]), entries.data)
    for block, n in zip(blocks, sizes, strict=True):
        block[:n, :n] = expm(block[:n, :n])

    def apply(columns):
        padded = np.zeros((*blocks.shape[:2], columns.shape[1]), complex)
        padded[sets, places] = columns
        return (blocks @ padded)[sets, places]

    return apply


@lru_cache(256)
def gate(name, params, count, cutoff, sign):
    return exponential(sign * EXPONENTS[name](*params, *ladders(count, cutoff)))


def coherent(alpha, cutoff):
    n = np.arange(cutoff)
    return np.exp(-(abs(alpha) ** 2) / 2 - gammaln(n + 1) / 2) * complex(alpha) ** n


def wavefunctions(x, cutoff):
    """<x|n> at hbar = 1, with n along the last axis."""
    x = np.asarray(x, float)
    rows = [np.pi**-0.25 * np.exp(-(x**2) / 2), np.sqrt(2) * x * np.pi**-0.25 * np.exp(-(x**2) / 2)]
    for n in range(2, cutoff):
        rows.append(np.sqrt(2 / n) * x * rows[-1] - np.sqrt((n - 1) / n) * rows[-2])
    return np.stack(rows, axis=-1)


def loss_kraus(kept, lost, cutoff):
    """<k|_e U |0>_e for a -> kept·a + lost·e."""
    operators = np.zeros((cutoff, cutoff, cutoff), complex)
    for k in range(cutoff):
        n = np.arange(k, cutoff)
        binomial = np.exp((gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)) / 2)
        operators[k, n - k, n] = binomial * complex(kept) ** (n - k) * complex(lost) ** k
    return operators


class Fock:
    """ρ = Σ |ket><ket| over axis 0 of `kets`, not normalised; one further axis per wire."""

    def __init__(self, qubits, modes, cutoff, hbar=2.0, kets=None):
        self.qubits, self.modes, self.cutoff, self.hbar = list(qubits), list(modes), cutoff, hbar
        self.wires = self.qubits + self.modes
        if kets is None:
            kets = np.zeros([1] + [2] * len(qubits) + [cutoff] * len(modes), complex)
            kets.flat[0] = 1
        self.kets = kets

    def like(self, kets):
        return Fock(self.qubits, self.modes, self.cutoff, self.hbar, kets)

    def columns(self, wires):
        axes = [1 + self.wires.index(w) for w in wires]
        moved = np.moveaxis(self.kets, axes, range(len(axes)))
        return moved.reshape(int(np.prod(moved.shape[: len(axes)])), -1), moved.shape, axes

    def apply(self, function, wires):
        columns, shape, axes = self.columns(wires)
        return self.like(np.moveaxis(function(columns).reshape(shape), range(len(axes)), axes))

    def times(self, matrix, wires):
        return self.apply(lambda columns: matrix @ columns, wires)

    def mixed(self, parts):
        """The mixture of some states, with as few kets as double precision needs."""
        kets = np.concatenate([part.kets for part in parts])
        flat = kets.reshape(len(kets), -1)
        sizes = np.sum(abs(flat) ** 2, axis=1)
        flat = flat[sizes >= 1e-22 * sizes.max()]
        if len(flat) > flat.shape[1]:
            flat = np.linalg.qr(flat, mode="r")
        weights, vectors = np.linalg.eigh(flat @ dag(flat))
        flat = dag(vectors[:, weights >= 1e-15 * weights[-1]]) @ flat
        return self.like(flat.reshape(-1, *kets.shape[1:]))

    def channel(self, kraus, wires):
        return self.mixed([self.times(k, wires) for k in kraus])

    def project(self, bra, wire):
        """|0><bra| on one wire."""
        return self.times(np.outer(np.eye(len(bra))[0], np.conj(bra)), [wire])

    def discard(self, wire):
        return self.mixed([self.project(e, wire) for e in np.eye(self.size(wire))])

    def size(self, wire):
        return 2 if wire in self.qubits else self.cutoff

    def prepare(self, kets, wires):
        state = reduce(Fock.discard, wires, self)
        vacuum = np.eye(len(kets[0]))[0]
        return state.channel([np.outer(ket, vacuum) for ket in kets], wires)

    def gaussian(self, name, params, wires, sign=1):
        # A matrix becomes nested tuples, which the cache can hash.
        params = tuple(tuple(map(tuple, p)) if np.ndim(p) else np.asarray(p).item() for p in params)
        return self.apply(gate(name, params, len(wires), self.cutoff, sign), wires)

    def where(self, qubits, bits):
        state = self
        for qubit, bit in zip(qubits, bits, strict=True):
            state = state.times(np.diag([1 - int(bit), int(bit)]), [qubit])
        return state

    def branched(self, qubits, branches):
        kets = self.kets.copy()
        for bits, function in branches.items():
            part = self.where(qubits, bits)
            kets += function(part).kets - part.kets
        return self.like(kets)

    def with_mode(self, label):
        kets = self.kets[..., None] * np.eye(self.cutoff)[0]
        return Fock(self.qubits, [*self.modes, label], self.cutoff, self.hbar, kets)

    def without_last_mode(self):
        kets = np.moveaxis(self.kets, -1, 1).reshape(-1, *self.kets.shape[1:-1])
        state = Fock(self.qubits, self.modes[:-1], self.cutoff, self.hbar, kets)
        return state.mixed([state])

    def controlled_loss(self, kept, lost, wires):
        zero, one = (loss_kraus(r, e, self.cutoff) for r, e in zip(kept, lost, strict=True))
        return self.channel(
            [sparse.block_diag(pair) for pair in zip(zero, one, strict=True)], wires
        )

    def exponent(self, op):
        """The logarithm of a gate that depends on hbar, a qubit or a level; otherwise None."""
        p, a, n = op.data, lowering(self.cutoff), np.arange(self.cutoff)
        if op.name == "CubicPhase":
            x = np.sqrt(self.hbar) * position(a)
            return 1j * p[0] / (3 * self.hbar) * x @ x @ x
        if op.name == "SNAP":
            return sparse.diags(1j * np.pad(p[0], (0, self.cutoff - len(p[0]))), format="csr")
        down = np.array([[0, 1], [0, 0]])
        if op.name.endswith("JaynesCummings"):
            flip = down.T if op.name.startswith("Anti") else down
            half = np.exp(1j * p[1]) * sparse.kron(flip, dag(a), "csr")
            return -1j * p[0] * (half + dag(half))
        if op.name == "SelectiveRotation":
            axis = np.exp(-1j * p[1]) * down + np.exp(1j * p[1]) * down.T
            return -0.5j * p[0] * sparse.kron(axis, np.diag(n == p[2]), "csr")
        return None

    def run(self, op):
        name, p, wires = op.name, [np.asarray(x) for x in op.data], list(op.wires)
        p = [x.item() if x.ndim == 0 else x for x in p]
        cutoff = self.cutoff
        if name in EXPONENTS:
            return self.gaussian(name, p, wires)
        if name in TWO_BRANCH:
            halves = {"0": p[: len(p) // 2], "1": p[len(p) // 2 :]}
            gate = TWO_BRANCH[name]
            branches = {j: lambda s, q=q: s.gaussian(gate, q, wires[1:]) for j, q in halves.items()}
            return self.branched(wires[:1], branches)
        if name.endswith("ConditionalDisplacement"):
            a = p[0] / 2 if name.startswith("Echoed") else p[0]
            branches = {
                j: lambda s, a=a: s.gaussian("Displacement", (a, p[1]), wires[1:])
                for j, a in (("0", a), ("1", -a))
            }
            state = self.branched(wires[:1], branches)
            return state.run(qml.X(wires[0])) if name.startswith("Echoed") else state
        if (exponent := self.exponent(op)) is not None:
            return self.apply(exponential(exponent), wires)
        if name == "FockUnitary":
            return self.times(sparse.block_diag([p[0], np.eye(cutoff - len(p[0]))]), wires)
        if name == "DephasingChannel":
            n = np.arange(cutoff)
            weights, vectors = np.linalg.eigh(np.exp(-p[0] * (n[:, None] - n) ** 2 / 2))
            kraus = (vectors * np.sqrt(abs(weights))).T[weights > 1e-15]
            return self.channel(list(map(np.diag, kraus)), wires)
        if isinstance(op, qml.operation.Channel):
            return self.channel(op.kraus_matrices(), wires)
        if op.has_matrix:
            return self.times(op.matrix(), wires)
        if isinstance(op, qml.ops.Controlled):
            bits = tuple(op.control_values)
            return self.branched(op.control_wires, {bits: lambda s: s.run(op.base)})
        if isinstance(op, qml.ops.Adjoint):
            if (exponent := self.exponent(op.base)) is not None:
                return self.apply(exponential(-exponent), wires)
            return self.gaussian(op.base.name, p, wires, sign=-1)
        if isinstance(op, qml.ops.Exp):
            exponent = op.coeff * self.matrix(op.base, wires)
            return self.apply(exponential(exponent), wires)

        if name == "LossChannel":
            return self.channel(loss_kraus(np.sqrt(p[0]), np.sqrt(1 - p[0]), cutoff), wires)
        if name == "ThermalLossChannel":
            state = self.with_mode("bath").thermal(p[1], "bath")
            mixing = np.arccos(np.sqrt(p[0])), 0
            return state.gaussian("Beamsplitter", mixing, [*wires, "bath"]).without_last_mode()
        if name == "AmplifierChannel":
            gain = np.arccosh(np.sqrt(p[0])), 0
            state = self.with_mode("bath").gaussian("TwoModeSqueezing", gain, [*wires, "bath"])
            return state.without_last_mode()
        if name == "ControlledLossChannel":
            return self.controlled_loss(np.sqrt(p), np.sqrt(1 - np.array(p)), wires)
        if name == "CavityReflection":
            return self.cavity(*p, wires)
        if name == "Discard":
            return reduce(Fock.discard, wires, self)

        if name == "ThermalState":
            return self.thermal(p[0], wires[0])
        if name == "CoherentState":
            return self.prepare([coherent(p[0] * np.exp(1j * p[1]), cutoff)], wires)
        if name == "SqueezedState":
            return self.discard(wires[0]).gaussian("Squeezing", p, wires)
        if name == "DisplacedSqueezedState":
            state = self.discard(wires[0]).gaussian("Squeezing", p[2:], wires)
            return state.gaussian("Displacement", p[:2], wires)
        if name == "FockState":
            return self.prepare([np.eye(cutoff)[int(p[0])]], wires)
        if name == "FockStateVector":
            return self.prepare(
                [np.pad(p[0], [(0, cutoff - n) for n in p[0].shape]).ravel()], wires
            )
        if name == "FockDensityMatrix":
            weights, vectors = np.linalg.eigh(np.pad(p[0], (0, cutoff - len(p[0]))))
            return self.prepare((vectors * np.sqrt(abs(weights))).T[weights > 1e-15], wires)
        if name == "CatState":
            alpha = p[0] * np.exp(1j * p[1])
            ket = coherent(alpha, cutoff) + np.exp(1j * np.pi * p[2]) * coherent(-alpha, cutoff)
            return self.prepare([ket / np.linalg.norm(ket)], wires)
        if name == "GKPState":
            k = np.arange(-30, 31)
            bloch = np.where(k % 2, np.exp(1j * p[1]) * np.sin(p[0] / 2), np.cos(p[0] / 2))
            ket = (
                bloch
                @ wavefunctions(k * np.sqrt(np.pi), cutoff)
                * np.exp(-p[2] * np.arange(cutoff))
            )
            return self.prepare([ket / np.linalg.norm(ket)], wires)
        raise NotImplementedError(name)

    def thermal(self, nbar, wire):
        weights = nbar ** np.arange(self.cutoff) / (1 + nbar) ** np.arange(1, self.cutoff + 1)
        return self.prepare(np.diag(np.sqrt(weights))[weights > 1e-17], [wire])

    def cavity(self, C, eta, wires):
        """The paper's two three-mode beam splitters, as one loss after another."""
        column = [
            np.array([1 - 2 * eta, -2 * np.sqrt(eta * (1 - eta)), 0]),
            np.array(
                [1 + 2 * C - 2 * eta, -2 * np.sqrt(eta * (1 - eta)), 2j * np.sqrt(2 * eta * C)]
            )
            / (1 + 2 * C),
        ]
        rest = [np.sqrt(1 - abs(u[2]) ** 2) for u in column]
        state = self.controlled_loss(rest, [u[2] for u in column], wires)
        kept, lost = ([u[i] / r for u, r in zip(column, rest, strict=True)] for i in (0, 1))
        return state.controlled_loss(kept, lost, wires)

    def outcomes(self, op):
        """Each outcome of a measurement with its state. An unread quadrature has none."""
        wire, wanted, cutoff = op.wires[0], op.postselect, self.cutoff
        kind = getattr(op, "function", "measure")
        if kind == "measure":
            for bit in (0, 1) if wanted is None else (wanted,):
                state = self.where([wire], [bit])
                yield bit, state.project(np.eye(2)[bit], wire) if op.reset else state
        elif kind == "measure_threshold":
            for click in (0, 1) if wanted is None else (wanted,):
                keep = np.diag((np.arange(cutoff) > 0) == click)
                yield click, self.times(keep * 1.0, [wire]).discard(wire)
        elif kind == "measure_fock":
            for n in range(cutoff) if wanted is None else (wanted,):
                yield n, self.project(np.eye(cutoff)[n], wire)
        elif wanted is None:
            yield None, self.discard(wire)
        elif kind == "measure_homodyne":
            yield wanted, self.project(self.quadrature_ket(wanted, op.data[0]), wire)
        else:
            yield wanted, self.project(coherent(wanted, cutoff) / np.sqrt(np.pi), wire)

    def quadrature_ket(self, x, phi=0.0):
        kets = wavefunctions(np.asarray(x) / np.sqrt(self.hbar), self.cutoff) / self.hbar**0.25
        return kets * np.exp(1j * phi * np.arange(self.cutoff))

    def matrix(self, obs, wires):
        """A sparse matrix on these wires, for an observable that is not a gate."""
        if isinstance(obs, qml.ops.Prod):
            return reduce(lambda a, b: a @ b, (self.matrix(o, wires) for o in obs.operands))
        if isinstance(obs, qml.ops.Sum):
            return sum(self.matrix(o, wires) for o in obs.operands)
        if isinstance(obs, qml.ops.SProd):
            return obs.scalar * self.matrix(obs.base, wires)
        if isinstance(obs, qml.ops.Adjoint):
            return dag(self.matrix(obs.base, wires))
        if isinstance(obs, qml.ops.Pow):
            return reduce(lambda a, b: a @ b, [self.matrix(obs.base, wires)] * obs.z)
        a, unit = lowering(self.cutoff), np.sqrt(self.hbar)
        if obs.name in ("QuadX", "QuadP", "QuadOperator"):
            phi = obs.data[0] if obs.data else np.pi / 2 * (obs.name == "QuadP")
            local = [unit * (np.cos(phi) * position(a) + np.sin(phi) * momentum(a))]
        elif obs.name in ("NumberOperator", "TensorN"):
            local = [dag(a) @ a] * len(obs.wires)
        elif obs.name in ("AnnihilationOp", "CreationOp"):
            local = [a if obs.name == "AnnihilationOp" else dag(a)]
        elif obs.name == "Parity":
            local = [np.diag((-1.0) ** np.arange(self.cutoff))] * len(obs.wires)
        elif obs.name == "FockStateProjector":
            local = [np.diag(np.eye(self.cutoff)[n]) for n in np.ravel(obs.data[0])]
        elif obs.name == "Identity":
            local = [np.eye(self.size(wire)) for wire in obs.wires]
        else:
            local = [obs.matrix()]
        local = dict(zip(obs.wires, local, strict=True))
        factors = [sparse.csr_matrix(local.get(w, np.eye(self.size(w)))) for w in wires]
        return reduce(sparse.kron, factors).tocsr()

    def acted_on_by(self, obs):
        if isinstance(obs, qml.ops.Prod):
            return reduce(Fock.acted_on_by, obs.operands[::-1], self)
        if isinstance(obs, qml.ops.Sum):
            return self.like(sum(self.acted_on_by(o).kets for o in obs.operands))
        if isinstance(obs, qml.ops.SProd):
            return self.like(obs.scalar * self.acted_on_by(obs.base).kets)
        if isinstance(obs, qml.ops.Pow):
            return reduce(Fock.acted_on_by, [obs.base] * obs.z, self)
        if obs.has_matrix or obs.name in EXPONENTS or isinstance(obs, qml.operation.Operation):
            return self.run(obs)
        return self.times(self.matrix(obs, list(obs.wires)), obs.wires)

    @property
    def trace(self):
        return np.vdot(self.kets, self.kets).real

    def expval(self, obs):
        return np.vdot(self.kets, self.acted_on_by(obs).kets) / self.trace

    def density_matrix(self, wires):
        columns = self.columns(wires)[0]
        return columns @ dag(columns) / self.trace

    def measure(self, mp):
        kind, wires = type(mp).__name__, list(mp.wires)
        if kind == "ExpectationMP":
            return self.expval(mp.obs)
        if kind == "VarianceMP":
            return self.expval(qml.prod(mp.obs, mp.obs)) - self.expval(mp.obs) ** 2
        if kind == "PostselectionProbabilityMP":
            return self.trace
        if kind == "PurityMP":
            columns = self.columns(wires)[0]
            small = (
                columns @ dag(columns)
                if len(columns) < columns.shape[1]
                else dag(columns) @ columns
            )
            return np.sum(abs(small) ** 2) / self.trace**2
        if kind == "DensityMatrixMP":
            return self.density_matrix(wires)
        probabilities = np.sum(abs(self.columns(wires)[0]) ** 2, axis=1) / self.trace
        if kind == "ProbabilityMP":
            return probabilities
        if kind == "FockProbsMP":
            table = probabilities.reshape([self.size(wire) for wire in wires])
            keep = [slice(mp.options["cutoff"] if w in self.modes else 2) for w in wires]
            return table[tuple(keep)]
        raise NotImplementedError(kind)

    def wigner(self, wire, x, p):
        """From the definition: the Fourier transform of <x − y|ρ|x + y> in y."""
        y = np.linspace(-12, 12, 1201) * np.sqrt(self.hbar)
        rho, x, p = self.density_matrix([wire]), np.asarray(x), np.asarray(p)
        left, right = (self.quadrature_ket(x[:, None] + sign * y).real for sign in (-1, 1))
        kernel = np.sum((left @ rho) * right, axis=-1)
        waves = np.exp(2j * p[:, None] * y / self.hbar)
        return (waves @ kernel.T).real * (y[1] - y[0]) / (np.pi * self.hbar)

    def marginal(self, wire, x, phi=0.0):
        kets = self.quadrature_ket(x, phi)
        return np.sum((kets.conj() @ self.density_matrix([wire])) * kets, axis=-1).real


def branches(operations, qubits, modes, cutoff, hbar=2.0):
    """The pairs (outcomes so far, state) that a circuit ends in."""
    runs = [({}, Fock(qubits, modes, cutoff, hbar))]
    with qml.QueuingManager.stop_recording():
        for op in operations:
            if isinstance(op, qml.ops.MidMeasure):
                runs = [
                    ({**seen, op: outcome}, after)
                    for seen, state in runs
                    for outcome, after in state.outcomes(op)
                    if after.trace > 1e-18
                ]
            elif isinstance(op, qml.ops.Conditional):
                runs = [(m, s.run(op.base) if op.meas_val.concretize(m) else s) for m, s in runs]
            else:
                runs = [(seen, state.run(op)) for seen, state in runs]
    return runs


def final_state(circuit, qubits, modes, cutoff, hbar=2.0):
    """The state after a function that queues operations."""
    operations = qml.tape.make_qscript(circuit)().operations
    states = [state for _, state in branches(operations, qubits, modes, cutoff, hbar)]
    return states[0].mixed(states)


def results(circuit, qubits, modes, cutoff, hbar=2.0):
    """What a QNode of this function should return, as a list."""
    state = final_state(circuit, qubits, modes, cutoff, hbar)
    measurements = qml.tape.make_qscript(circuit)().measurements
    with qml.QueuingManager.stop_recording():
        return [state.measure(mp) for mp in measurements]
