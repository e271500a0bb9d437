"""A table of complex Gaussians exp(c + b·z + z·A·z/2), and Gaussian operators acting on it.

A state of the modes is held as its Bargmann function f(z) = Σ_n ψ_n zⁿ/√n!, with one variable z for
each mode, so that a† multiplies by z and a is ∂/∂z. The vacuum is f = 1, a coherent state has A = 0
and b = α, and squeezing makes A nonzero. A density matrix has a second, "bra", variable for each
mode. A non-Gaussian state is a sum of such Gaussians, each of which is called a *term*.

Many terms often have the same A, because displacements leave A alone. Those terms form a *group*,
and the matrix algebra of a gate is done once for each group.

Every array has a leading batch axis, for circuits that differ only in their parameters. It has
length 1 where all batch members agree. An array is *traced* if it is being differentiated or
compiled; no code may then branch on its values or assign into it. The test
`type(array) is np.ndarray` is the quickest way to see that an array is an ordinary constant.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .. import xp
from ..runtime.indexing import Index, distinct
from ..runtime.labels import Label, Labels, all_different, without
from ..xp import Array
from . import constant_maps
from .linalg import identity, inverse_and_logdet, per_term, submatrix, times_group_matrix
from .maps import Displace, GaussianMap, PlacedMap, PlacedMaps
from .taylor import GeneratingVariables, table_size

# Set by hand: about how many numbers one tile of `in_tiles` may work on. A larger value costs
# memory and a smaller one time.
_TILE = 1 << 21
# Set by hand: above this many variables, A = 0 is not stored in full. It affects only speed.
_MANY_VARIABLES = 32


def no_squeezing(size: int) -> np.ndarray:
    """Return A = 0, with shape (1, 1, size, size).

    On many modes it is a view of one number, which costs nothing to keep or to check.
    """
    shape = 1, 1, size, size
    return np.broadcast_to(0j, shape) if size > _MANY_VARIABLES else np.zeros(shape, complex)


def _linear_part_on_outputs(action: GaussianMap, b: Array, c: Array) -> tuple[Array, Array]:
    """Return the terms' b and c after z → Uᵀz and the map's factor exp(c + b·z)."""
    if action.U is not None:
        b = b @ xp.transposed(action.U)
    if action.b is not None:
        b = b + action.b[:, None]
    if action.c is not None:
        c = c + action.c[:, None]
    return b, c


def _amplitudes_on(modes: Labels, displacement: PlacedMap | None) -> Array:
    """Return a displacement's α with shape (batch, modes), and zero on modes that it leaves."""
    if displacement is None:
        return np.zeros((1, len(modes)), complex)
    alpha = displacement.action().alpha
    if displacement.inputs == modes:
        return alpha
    return alpha @ identity(len(modes))[[modes.index(mode) for mode in displacement.inputs]]


@dataclass(slots=True)
class Gaussians:
    """Gaussians that share their quadratic parts: term k has A[:, group[k]], b[:, k], c[:, k].

    A mode with no variable is in vacuum, and gains one when an operator first touches it. Methods
    never change a table: they return another, which may share arrays with this one.
    """

    variables: Labels
    A: Array  # (batch, groups, variables, variables)
    group: Index  # (terms,)
    b: Array  # (batch, terms, variables)
    c: Array  # (batch, terms)

    @classmethod
    def constant(cls) -> "Gaussians":
        """Return the function 1, which is the vacuum of every mode."""
        A = np.zeros((1, 1, 0, 0), complex)
        b = np.zeros((1, 1, 0), complex)
        c = np.zeros((1, 1), complex)
        return cls((), A, np.zeros(1, np.intp), b, c)

    def __len__(self) -> int:
        return len(self.group)

    @property
    def coherent(self) -> bool:
        """Whether A is a constant zero, so that every term is a coherent state."""
        A = self.A
        if type(A) is not np.ndarray:
            return False
        # The view that `no_squeezing` makes has zero strides, so one entry speaks for all.
        return not np.count_nonzero(A if any(A.strides[2:]) else A[..., :1, :1])

    def is_coherent_in(self, variable: Label) -> bool:
        """Whether every term is a coherent state in this variable, times a function of the rest."""
        if variable not in self.variables or self.coherent:
            return True
        return type(self.A) is np.ndarray and not self.A[..., self.variables.index(variable)].any()

    @property
    def traced(self) -> bool:
        """Whether any of the arrays is being differentiated or compiled."""
        return xp.traced(self.A, self.b, self.c)

    @property
    def A_per_term(self) -> Array:
        """A with shape (batch, terms, V, V), or (batch, 1, V, V) if all terms share it."""
        return per_term(self.A, self.group)

    def positions(self, labels: Iterable[Label]) -> Index:
        """Return the index of each of these labels among the variables."""
        if labels == self.variables:
            return np.arange(len(self.variables))
        return np.array(list(map(self.variables.index, labels)), dtype=np.intp)

    def including(self, labels: Iterable[Label]) -> "Gaussians":
        """Give a variable to each of these modes that is still in vacuum, padding with zeros."""
        if labels == self.variables:
            return self
        new_labels = without(labels, self.variables)
        if not new_labels:
            return self

        old_size = len(self.variables)
        added = len(new_labels)
        size = old_size + added
        if self.A.shape[:2] == (1, 1) and size > _MANY_VARIABLES and self.coherent:
            A = no_squeezing(size)
        elif type(self.A) is np.ndarray:
            A = np.zeros((*self.A.shape[:2], size, size), complex)
            A[..., :old_size, :old_size] = self.A
        else:
            A = xp.concatenate([self.A, np.zeros((1, 1, old_size, added), complex)], -1)
            A = xp.concatenate([A, np.zeros((1, 1, added, size), complex)], -2)
        b = xp.concatenate([self.b, np.zeros((*self.b.shape[:2], added), complex)], -1)
        return Gaussians(self.variables + new_labels, A, self.group, b, self.c)

    def restricted(self, labels: Labels) -> "Gaussians":
        """Keep these variables, in this order, and set the others to zero (project on vacuum)."""
        if labels == self.variables:
            return self
        table = self.including(labels)
        kept = table.positions(labels)
        A = submatrix(table.A, kept, kept)
        return Gaussians(labels, A, table.group, xp.take(table.b, kept, -1), table.c)

    def renamed(self, names: Mapping[Label, Label]) -> "Gaussians":
        """Relabel the variables that are keys of `names`."""
        variables = all_different(tuple(names.get(label, label) for label in self.variables))
        return Gaussians(variables, self.A, self.group, self.b, self.c)

    def select(self, terms: Index) -> "Gaussians":
        """Return these terms, which may repeat, and drop the groups that none of them uses."""
        A = self.A
        group = self.group[terms]
        if A.shape[1] > 1:
            used_groups, group = distinct(group)
            if len(used_groups) != A.shape[1]:
                A = xp.take(A, used_groups, 1)
        b = xp.take(self.b, terms, 1)
        c = xp.take(self.c, terms, 1)
        return Gaussians(self.variables, A, group, b, c)

    def scaled(self, log_factor: Array) -> "Gaussians":
        """Multiply the terms by exp(log_factor), which broadcasts to (batch, terms)."""
        return Gaussians(self.variables, self.A, self.group, self.b, self.c + log_factor)

    def rescaled(self, variable: Label, factor: Array) -> "Gaussians":
        """Substitute factor · z for one variable z. The factor has shape (batch,)."""
        return self.mapped(GaussianMap(U=factor.reshape(-1, 1, 1)), (variable,), (variable,))

    def rotated(self, factors: Array, modes: Labels) -> "Gaussians":
        """Substitute factor · z for the variable of each mode; `factors` is (batch, modes)."""
        table = self.including(modes)
        if modes != table.variables:
            # Every other variable takes its factor from an extra column of ones.
            columns = np.full(len(table.variables), len(modes))
            columns[table.positions(modes)] = np.arange(len(modes))
            factors = xp.take(xp.concatenate([factors, np.ones((1, 1), complex)], 1), columns, 1)
        factors = factors[:, None]
        A = table.A
        if not table.coherent:
            A = A * factors[..., None] * factors[:, None]
        return Gaussians(table.variables, A, table.group, table.b * factors, table.c)

    def conj(self) -> "Gaussians":
        """Conjugate the coefficients, keeping the labels of the variables."""
        A, b, c = xp.conj(self.A), xp.conj(self.b), xp.conj(self.c)
        return Gaussians(self.variables, A, self.group, b, c)

    @staticmethod
    def joined(tables: Sequence["Gaussians"]) -> "Gaussians":
        """Return all the terms of several tables, in order, on the union of their variables."""
        variables = tuple(dict.fromkeys(label for table in tables for label in table.variables))
        tables = [table.restricted(variables) for table in tables]
        b = xp.concatenate([table.b for table in tables], 1)
        c = xp.concatenate([table.c for table in tables], 1)
        if all(table.coherent for table in tables):
            return Gaussians(variables, tables[0].A[:1, :1], np.zeros(c.shape[1], np.intp), b, c)

        group_offsets = np.cumsum([0] + [table.A.shape[1] for table in tables[:-1]])
        group = np.concatenate(
            [table.group + offset for table, offset in zip(tables, group_offsets, strict=True)]
        )
        return Gaussians(variables, xp.concatenate([table.A for table in tables], 1), group, b, c)

    def product(self, other: "Gaussians") -> "Gaussians":
        """Return the tensor product: each term of this table times each term of `other`.

        The tables must have no variable in common. The index of `other` varies fastest.
        """
        self_term, other_term = np.divmod(np.arange(len(self) * len(other)), len(other))
        other_groups = other.A.shape[1]
        self_group, other_group = np.divmod(np.arange(self.A.shape[1] * other_groups), other_groups)
        zeros = np.zeros((1, 1, len(self.variables), len(other.variables)), complex)
        A = xp.block(
            [
                [xp.take(self.A, self_group, 1), zeros],
                [xp.transposed(zeros), xp.take(other.A, other_group, 1)],
            ]
        )
        return Gaussians(
            all_different(self.variables + other.variables),
            A,
            self.group[self_term] * other_groups + other.group[other_term],
            xp.concatenate([xp.take(self.b, self_term, 1), xp.take(other.b, other_term, 1)], -1),
            xp.take(self.c, self_term, 1) + xp.take(other.c, other_term, 1),
        )

    def in_tiles(
        self,
        function: Callable[[Array, Array, Array], Array],
        generating: Sequence[GeneratingVariables],
        cost: int = 1,
    ) -> Array:
        """Call `function(A, b, c)` on a few terms at a time, and join the results along axis 1.

        This bounds the memory in use. The function is taken to need, `cost` times for each term,
        a matrix on the variables or a table of Taylor coefficients in the `generating` ones.
        """
        size = len(self.variables) + 1
        numbers_per_term = self.b.shape[0] * cost * size * max(size, table_size(generating))
        terms_per_tile = max(1, _TILE // numbers_per_term)
        if terms_per_tile >= len(self):
            return function(self.A_per_term, self.b, self.c)

        results = []
        for start in range(0, len(self), terms_per_tile):
            tile = self.select(np.arange(start, min(start + terms_per_tile, len(self))))
            results.append(function(tile.A_per_term, tile.b, tile.c))
        return xp.concatenate(results, 1)

    def after(self, steps: PlacedMaps) -> "Gaussians":
        """Apply a sequence of Gaussian operators, first to last."""
        table = self
        for step in steps:
            action = step.action()
            if isinstance(action, Displace):
                table = table.displaced(action.alpha[:, None], step.inputs)
            else:
                table = table.mapped(action, step.inputs, step.outputs)
        return table

    def displaced(self, alpha: Array, modes: Labels) -> "Gaussians":
        """Apply the displacement D(α), with α of shape (batch, 1 or terms, modes).

        D(α) f(z) = exp(α·z − |α|²/2) f(z − α*), so A is unchanged, and

            b → b + α − A α*,        c → c − (b + (α − A α*)/2)·α*.
        """
        table = self.including(modes)
        touched = table.positions(modes)
        b = table.b
        if modes == table.variables:
            b_touched = b
            b_change = alpha
        else:
            b_touched = xp.take(b, touched, -1)
            b_change = alpha @ identity(b.shape[-1])[touched]

        alpha_conj = xp.conj(alpha)
        change_touched = alpha
        if not table.coherent:
            A_alpha_conj = times_group_matrix(
                alpha_conj, xp.take(table.A, touched, -2), table.group
            )
            b_change = b_change - A_alpha_conj
            change_touched = alpha - xp.take(A_alpha_conj, touched, -1)
        c = table.c - ((b_touched + 0.5 * change_touched) * alpha_conj).sum(-1)
        return Gaussians(table.variables, table.A, table.group, b + b_change, c)

    def mapped(self, action: GaussianMap, inputs: Labels, outputs: Labels) -> "Gaussians":
        """Apply a Gaussian operator that consumes the variables `inputs` and produces `outputs`.

        The operator is f(z) → exp(c + b·z + z·A·z/2) · [exp(∂·K·∂/2) f](Uᵀz + t). With V variables
        in the table, a gate on a few of them costs O(V²) per group and O(V) per term. The
        variables of the result may be in a different order.
        """
        table = self.including(inputs)
        if inputs == outputs and constant_maps.can_apply(action, table.A, table.b, table.c):
            A, b, c = constant_maps.applied(
                action, table.positions(inputs), table.A, table.b, table.c
            )
            return Gaussians(table.variables, A, table.group, b, c)

        spectators = without(table.variables, inputs)
        variables = spectators + outputs
        if outputs != inputs:
            variables = all_different(variables)
        if table.coherent and action.A is None:
            return table._mapped_coherent(action, inputs, spectators, variables)
        return table._mapped_squeezed(action, inputs, spectators, variables)

    def _mapped_coherent(
        self, action: GaussianMap, inputs: Labels, spectators: Labels, variables: Labels
    ) -> "Gaussians":
        """Do `mapped` where A is zero before and after, so that ∂ is just the number b."""
        b_s = self.b if inputs == self.variables else xp.take(self.b, self.positions(inputs), -1)
        c = self.c
        if action.K is not None:
            c = c + 0.5 * ((b_s @ action.K) * b_s).sum(-1)
        if action.t is not None:
            c = c + (b_s * action.t[:, None]).sum(-1)
        b, c = _linear_part_on_outputs(action, b_s, c)
        if spectators:
            b = xp.concatenate([xp.take(self.b, self.positions(spectators), -1), b], -1)
        return Gaussians(variables, no_squeezing(len(variables)), np.zeros_like(self.group), b, c)

    def _mapped_squeezed(
        self, action: GaussianMap, inputs: Labels, spectators: Labels, variables: Labels
    ) -> "Gaussians":
        """Do `mapped` in general, on the blocks of the inputs (s) and of the spectators (r).

        First, exp(∂·K·∂/2) is a Gaussian integral. With N = (1 − K A_ss)⁻¹ and W = N K, it gives

            A_ss → A_ss N,    A_rs → A_rs N,    A_rr → A_rr + A_rs W A_rsᵀ,
            b_s → b_s N,      b_r → b_r + A_rs W b_s,    c → c + (b_s·W·b_s + log det N)/2.

        Second, z_s → z_s + t gives b → b + A t and c → c + (b_s + A_ss t/2)·t. Third,
        z_s → Uᵀz turns the inputs into the outputs. Last, the map's A, b and c are added.
        """
        s = self.positions(inputs)
        r = self.positions(spectators)
        group = self.group
        c = self.c
        b_s = self.b if inputs == self.variables else xp.take(self.b, s, -1)
        b_r = xp.take(self.b, r, -1)
        input_columns = xp.take(self.A, s, -1)
        A_ss = xp.take(input_columns, s, -2)
        A_rs = xp.take(input_columns, r, -2)
        A_rr = submatrix(self.A, r, r)

        if action.K is not None:
            N, logdet = inverse_and_logdet(identity(len(s)) - action.K[:, None] @ A_ss)
            W = N @ action.K[:, None]
            W_b = times_group_matrix(b_s, W, group)
            c = c + 0.5 * ((W_b * b_s).sum(-1) - per_term(logdet, group))
            if spectators:
                b_r = b_r + times_group_matrix(W_b, xp.transposed(A_rs), group)
                A_rr = A_rr + A_rs @ W @ xp.transposed(A_rs)
                A_rs = A_rs @ N
            b_s = times_group_matrix(b_s, N, group)
            A_ss = A_ss @ N

        if action.t is not None:
            t_row = action.t[:, None, None]
            A_t = per_term((t_row @ A_ss)[:, :, 0], group)
            c = c + ((b_s + 0.5 * A_t) * action.t[:, None]).sum(-1)
            b_s = b_s + A_t
            if spectators:
                b_r = b_r + per_term((t_row @ xp.transposed(A_rs))[:, :, 0], group)

        b_s, c = _linear_part_on_outputs(action, b_s, c)
        if action.U is not None:
            U_transposed = xp.transposed(action.U)[:, None]
            A_ss = action.U[:, None] @ A_ss @ U_transposed
            if spectators:
                A_rs = A_rs @ U_transposed
        if action.A is not None:
            A_ss = A_ss + action.A[:, None]

        if not spectators:
            return Gaussians(variables, A_ss, group, b_s, c)
        A = xp.block([[A_rr, A_rs], [xp.transposed(A_rs), A_ss]])
        return Gaussians(variables, A, group, xp.concatenate([b_r, b_s], -1), c)

    def branched(self, parent: Index, branch: Index, branches: Sequence[PlacedMaps]) -> "Gaussians":
        """Apply different operators to different terms, as a qubit-controlled gate does.

        New term k is the sequence `branches[branch[k]]` applied to the old term `parent[k]`.
        `branch` must be sorted. In general each branch gets groups of its own, so the cases in
        which they can go on sharing their quadratic parts are tried first.
        """
        steps = [step for sequence in branches for step in sequence]
        # A displacement's adjoint and conjugate are displacements, so the recipe tells the kind.
        if steps and all(isinstance(step.recipe.build(), Displace) for step in steps):
            return self._displaced_by_branch(parent, branch, branches)

        if all(branches):
            first_steps = [sequence[0] for sequence in branches]
            later_steps = [sequence[1:] for sequence in branches]
            if all(step is first_steps[0] for step in first_steps):
                return self.after(branches[0][:1]).branched(parent, branch, later_steps)
            # A map on no variables is only a factor exp(c), which can as well be applied last.
            if not any(step.inputs or step.outputs for step in first_steps):
                log_factors = xp.concatenate([step.action().c[:, None] for step in first_steps], 1)
                table = self.branched(parent, branch, later_steps)
                return table.scaled(xp.take(log_factors, branch, 1))

        edges = np.searchsorted(branch, np.arange(len(branches) + 1))
        return Gaussians.joined(
            [
                self.select(parent[start:stop]).after(sequence)
                for sequence, start, stop in zip(branches, edges, edges[1:], strict=False)
                if stop > start
            ]
        )

    def _displaced_by_branch(
        self, parent: Index, branch: Index, branches: Sequence[PlacedMaps]
    ) -> "Gaussians":
        """Displace all branches at once, so that they go on sharing their quadratic parts."""
        table = self.select(parent)
        one_step_each = all(len(sequence) == 1 for sequence in branches)
        if one_step_each and len({sequence[0].inputs for sequence in branches}) == 1:
            alphas = [sequence[0].action().alpha[:, None] for sequence in branches]
            alpha_by_branch = xp.concatenate(alphas, 1)
            return table.displaced(xp.take(alpha_by_branch, branch, 1), branches[0][0].inputs)

        # Take the first step of every branch together, then the second, and so on.
        for depth in range(max(map(len, branches))):
            layer = [sequence[depth] if depth < len(sequence) else None for sequence in branches]
            modes = tuple(dict.fromkeys(mode for step in layer if step for mode in step.inputs))
            alphas = [_amplitudes_on(modes, step) for step in layer]
            alpha_by_branch = xp.concatenate(alphas, 1).reshape(-1, len(layer), len(modes))
            table = table.displaced(xp.take(alpha_by_branch, branch, 1), modes)
        return table
