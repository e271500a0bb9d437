"""A table of complex Gaussians exp(c + b·z + z·A·z/2), and Gaussian operators acting on it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .. import xp
from ..runtime.indexing import Index, distinct
from ..runtime.labels import Label, Labels, all_different, without
from ..xp import Array
from . import constant_maps
from .linalg import identity, inverse_and_logdet, per_term, submatrix, times
from .maps import Displace, GaussianMap, PlacedMaps
from .taylor import GeneratingVariables, table_size

_TILE = 1 << 21
_MANY_VARIABLES = 32


def no_squeezing(size: int) -> np.ndarray:
    """A = 0. On many modes it is a view of one number, which costs nothing to keep or to check."""
    shape = 1, 1, size, size
    return np.broadcast_to(0j, shape) if size > _MANY_VARIABLES else np.zeros(shape, complex)


@dataclass(slots=True)
class Gaussians:
    """Gaussians that share their quadratic parts: term k has A[:, group[k]], b[:, k], c[:, k].

    A mode with no variable is in vacuum, and gains one when an operator first touches it.
    """

    variables: Labels
    A: Array  # (batch, groups, variables, variables)
    group: Index  # (terms,)
    b: Array  # (batch, terms, variables)
    c: Array  # (batch, terms)

    @classmethod
    def constant(cls) -> "Gaussians":
        """The function 1: every mode in vacuum."""
        A, b, c = (np.zeros(shape, complex) for shape in ((1, 1, 0, 0), (1, 1, 0), (1, 1)))
        return cls((), A, np.zeros(1, np.intp), b, c)

    def __len__(self) -> int:
        return len(self.group)

    @property
    def coherent(self) -> bool:
        """Whether A is a constant zero, so that every term is a coherent state."""
        if type(A := self.A) is not np.ndarray:
            return False
        return not np.count_nonzero(A if any(A.strides[2:]) else A[..., :1, :1])

    def is_coherent_in(self, variable: Label) -> bool:
        """Whether every term is a coherent state in this variable, times a function of the rest."""
        if variable not in self.variables or self.coherent:
            return True
        return type(self.A) is np.ndarray and not self.A[..., self.variables.index(variable)].any()

    @property
    def traced(self) -> bool:
        return xp.traced(self.A, self.b, self.c)

    @property
    def spread_A(self) -> Array:
        """A for each term, or the only one to broadcast."""
        return per_term(self.A, self.group)

    def positions(self, labels: Iterable[Label]) -> Index:
        if labels == self.variables:
            return np.arange(len(self.variables))
        return np.array(list(map(self.variables.index, labels)), dtype=np.intp)

    def including(self, labels: Iterable[Label]) -> "Gaussians":
        """Give a variable to each of these modes that is still in vacuum."""
        if labels == self.variables or not (new := without(labels, self.variables)):
            return self
        old = len(self.variables)
        size = old + len(new)
        if self.A.shape[:2] == (1, 1) and size > _MANY_VARIABLES and self.coherent:
            A = no_squeezing(size)
        elif type(self.A) is np.ndarray:
            A = np.zeros((*self.A.shape[:2], size, size), complex)
            A[..., :old, :old] = self.A
        else:
            A = xp.concatenate([self.A, np.zeros((1, 1, old, len(new)), complex)], -1)
            A = xp.concatenate([A, np.zeros((1, 1, len(new), size), complex)], -2)
        b = xp.concatenate([self.b, np.zeros((*self.b.shape[:2], len(new)), complex)], -1)
        return Gaussians(self.variables + new, A, self.group, b, self.c)

    def restricted(self, labels: Labels) -> "Gaussians":
        """Keep these variables, in this order, and set the others to zero."""
        if labels == self.variables:
            return self
        full = self.including(labels)
        at = full.positions(labels)
        return Gaussians(
            labels, submatrix(full.A, at, at), full.group, xp.take(full.b, at, -1), full.c
        )

    def renamed(self, names: Mapping[Label, Label]) -> "Gaussians":
        variables = all_different(tuple(names.get(label, label) for label in self.variables))
        return Gaussians(variables, self.A, self.group, self.b, self.c)

    def select(self, terms: Index) -> "Gaussians":
        A, group = self.A, self.group[terms]
        if A.shape[1] > 1:
            used, group = distinct(group)
            A = A if len(used) == A.shape[1] else xp.take(A, used, 1)
        b, c = xp.take(self.b, terms, 1), xp.take(self.c, terms, 1)
        return Gaussians(self.variables, A, group, b, c)

    def scaled(self, log_factor: Array) -> "Gaussians":
        return Gaussians(self.variables, self.A, self.group, self.b, self.c + log_factor)

    def rescaled(self, variable: Label, factor: Array) -> "Gaussians":
        """Substitute factor · z for one variable z. The factor has shape (batch,)."""
        return self.mapped(GaussianMap(U=factor.reshape(-1, 1, 1)), (variable,), (variable,))

    def rotated(self, factors: Array, modes: Labels) -> "Gaussians":
        """The same for many modes at once, with factors of shape (batch, modes)."""
        table = self.including(modes)
        if modes != table.variables:
            places = np.full(len(table.variables), len(modes))
            places[table.positions(modes)] = np.arange(len(modes))
            factors = xp.take(xp.concatenate([factors, np.ones((1, 1), complex)], 1), places, 1)
        A, factors = table.A, factors[:, None]
        if not table.coherent:
            A = A * factors[..., None] * factors[:, None]
        return Gaussians(table.variables, A, table.group, table.b * factors, table.c)

    def conj(self) -> "Gaussians":
        A, b, c = xp.conj(self.A), xp.conj(self.b), xp.conj(self.c)
        return Gaussians(self.variables, A, self.group, b, c)

    @staticmethod
    def joined(tables: Sequence["Gaussians"]) -> "Gaussians":
        """All the terms of several tables, in order."""
        variables = tuple(dict.fromkeys(label for table in tables for label in table.variables))
        tables = [table.restricted(variables) for table in tables]
        b = xp.concatenate([table.b for table in tables], 1)
        c = xp.concatenate([table.c for table in tables], 1)
        if all(table.coherent for table in tables):
            return Gaussians(variables, tables[0].A[:1, :1], np.zeros(c.shape[1], np.intp), b, c)
        offsets = np.cumsum([0] + [table.A.shape[1] for table in tables[:-1]])
        group = np.concatenate([t.group + at for t, at in zip(tables, offsets, strict=True)])
        return Gaussians(variables, xp.concatenate([table.A for table in tables], 1), group, b, c)

    def product(self, other: "Gaussians") -> "Gaussians":
        """Every product of one term from each table, with `other` varying fastest."""
        mine, theirs = np.divmod(np.arange(len(self) * len(other)), len(other))
        count = other.A.shape[1]
        first, second = np.divmod(np.arange(self.A.shape[1] * count), count)
        zeros = np.zeros((1, 1, len(self.variables), len(other.variables)), complex)
        A = xp.block(
            [
                [xp.take(self.A, first, 1), zeros],
                [xp.transposed(zeros), xp.take(other.A, second, 1)],
            ]
        )
        return Gaussians(
            all_different(self.variables + other.variables),
            A,
            self.group[mine] * count + other.group[theirs],
            xp.concatenate([xp.take(self.b, mine, 1), xp.take(other.b, theirs, 1)], -1),
            xp.take(self.c, mine, 1) + xp.take(other.c, theirs, 1),
        )

    def in_tiles(
        self,
        function: Callable[[Array, Array, Array], Array],
        generating: Sequence[GeneratingVariables],
        cost: int = 1,
    ) -> Array:
        """Call `function(A, b, c)` on a few terms at a time, and join the results along axis 1."""
        size = len(self.variables) + 1
        each = self.b.shape[0] * cost * size * max(size, table_size(generating))
        step = max(1, _TILE // each)
        if step >= len(self):
            return function(self.spread_A, self.b, self.c)
        starts = range(0, len(self), step)
        tiles = (self.select(np.arange(at, min(at + step, len(self)))) for at in starts)
        return xp.concatenate([function(t.spread_A, t.b, t.c) for t in tiles], 1)

    def after(self, steps: PlacedMaps) -> "Gaussians":
        table = self
        for step in steps:
            action = step.action()
            if isinstance(action, Displace):
                table = table.displaced(action.alpha[:, None], step.inputs)
            else:
                table = table.mapped(action, step.inputs, step.outputs)
        return table

    def displaced(self, alpha: Array, modes: Labels) -> "Gaussians":
        """Apply D(α), with α of shape (batch, 1 or terms, modes)."""
        table = self.including(modes)
        b, b_touched, drive = table.b, table.b, alpha
        at = table.positions(modes)
        if modes != table.variables:
            b_touched, drive = xp.take(b, at, -1), alpha @ identity(b.shape[-1])[at]
        minus_t = xp.conj(alpha)
        half = alpha
        if not table.coherent:
            pull = times(minus_t, xp.take(table.A, at, -2), table.group)
            drive, half = drive - pull, alpha - xp.take(pull, at, -1)
        c = table.c - ((b_touched + 0.5 * half) * minus_t).sum(-1)
        return Gaussians(table.variables, table.A, table.group, b + drive, c)

    def mapped(self, action: GaussianMap, inputs: Labels, outputs: Labels) -> "Gaussians":
        """Apply a Gaussian operator. It costs O(V²) per group and O(V) per term."""
        table = self.including(inputs)
        if inputs == outputs and constant_maps.suits(action, table.A, table.b, table.c):
            A, b, c = constant_maps.applied(
                action, table.positions(inputs), table.A, table.b, table.c
            )
            return Gaussians(table.variables, A, table.group, b, c)
        others = without(table.variables, inputs)
        s, r = table.positions(inputs), table.positions(others)
        group, c = table.group, table.c
        b_s = table.b if inputs == table.variables else xp.take(table.b, s, -1)
        b_r = xp.take(table.b, r, -1)
        K, U, t = action.K, action.U, action.t
        passive = table.coherent and action.A is None

        if passive:
            if K is not None:
                c = c + 0.5 * ((b_s @ K) * b_s).sum(-1)
            if t is not None:
                c = c + (b_s * t[:, None]).sum(-1)
        else:
            columns = xp.take(table.A, s, -1)
            A_ss, A_rs = xp.take(columns, s, -2), xp.take(columns, r, -2)
            A_rr = submatrix(table.A, r, r)
            if K is not None:
                N, logdet = inverse_and_logdet(identity(len(s)) - K[:, None] @ A_ss)
                W = N @ K[:, None]
                h = times(b_s, W, group)
                c = c + 0.5 * ((h * b_s).sum(-1) - per_term(logdet, group))
                if others:
                    b_r = b_r + times(h, xp.transposed(A_rs), group)
                    A_rr = A_rr + A_rs @ W @ xp.transposed(A_rs)
                    A_rs = A_rs @ N
                b_s, A_ss = times(b_s, N, group), A_ss @ N
            if t is not None:
                row = t[:, None, None]
                pull = per_term((row @ A_ss)[:, :, 0], group)
                c = c + ((b_s + 0.5 * pull) * t[:, None]).sum(-1)
                b_s = b_s + pull
                if others:
                    b_r = b_r + per_term((row @ xp.transposed(A_rs))[:, :, 0], group)

        if U is not None:
            U_t = xp.transposed(U)
            b_s = b_s @ U_t
        if action.b is not None:
            b_s = b_s + action.b[:, None]
        if action.c is not None:
            c = c + action.c[:, None]
        variables = others + outputs if outputs == inputs else all_different(others + outputs)
        b = xp.concatenate([b_r, b_s], -1) if others else b_s
        if passive:
            return Gaussians(variables, no_squeezing(len(variables)), np.zeros_like(group), b, c)

        if U is not None:
            A_ss = U[:, None] @ A_ss @ U_t[:, None]
            A_rs = A_rs @ U_t[:, None] if others else A_rs
        if action.A is not None:
            A_ss = A_ss + action.A[:, None]
        A = xp.block([[A_rr, A_rs], [xp.transposed(A_rs), A_ss]]) if others else A_ss
        return Gaussians(variables, A, group, b, c)

    def branched(self, parent: Index, branch: Index, branches: Sequence[PlacedMaps]) -> "Gaussians":
        """New term k is `branches[branch[k]]` applied to term `parent[k]`. `branch` is sorted."""
        steps = [step for sequence in branches for step in sequence]
        if steps and all(isinstance(step.recipe.build(), Displace) for step in steps):
            return self._displaced_by_branch(parent, branch, branches)
        if all(branches) and all(sequence[0] is branches[0][0] for sequence in branches):
            return self.after(branches[0][:1]).branched(parent, branch, [s[1:] for s in branches])
        if all(
            sequence and not (sequence[0].inputs or sequence[0].outputs) for sequence in branches
        ):
            phases = xp.concatenate([s[0].action().c[:, None] for s in branches], 1)
            rest = self.branched(parent, branch, [sequence[1:] for sequence in branches])
            return rest.scaled(xp.take(phases, branch, 1))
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
        if all(len(steps) == 1 for steps in branches) and len({s[0].inputs for s in branches}) == 1:
            shifts: list[Array] = [steps[0].action().parts()[0] for steps in branches]
            alphas = xp.concatenate([shift[:, None] for shift in shifts], 1)
            return table.displaced(xp.take(alphas, branch, 1), branches[0][0].inputs)
        for depth in range(max(map(len, branches))):
            layer = [sequence[depth] if depth < len(sequence) else None for sequence in branches]
            modes = tuple(dict.fromkeys(mode for step in layer if step for mode in step.inputs))
            rows = []
            for step in layer:
                alpha = step.action().parts()[0] if step else np.zeros((1, len(modes)), complex)
                if step and step.inputs != modes:
                    alpha = alpha @ identity(len(modes))[[modes.index(m) for m in step.inputs]]
                rows.append(alpha)
            by_branch = xp.concatenate(rows, 1).reshape(-1, len(layer), len(modes))
            table = table.displaced(xp.take(by_branch, branch, 1), modes)
        return table
