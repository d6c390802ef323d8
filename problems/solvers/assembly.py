"""A form as a programme in the unknowns of its model, which is half the declared objective."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cbp_opt.checks import Array
from cbp_opt.problems.convolution import ConvolutionModel
from cbp_opt.problems.form import Affine, Form
from cbp_opt.problems.solvers.algebra import Coordinates
from cbp_opt.problems.solvers.by_states import StateCoordinates
from cbp_opt.problems.solvers.convolutions import ConvolutionCoordinates
from cbp_opt.problems.solvers.program import Filter, Program, Rows, States
from cbp_opt.problems.squares import UNFILTERED, Squares
from cbp_opt.problems.states import StateModel


@dataclass(frozen=True, eq=False)
class _Block:
    """The rows of a loss, which has a `cap`, or of a limit: sign * (taps * x - target) at `samples`."""

    key: str
    on: int
    taps: Array
    norm: float
    samples: NDArray[np.intp]
    sign: float
    target: Array
    cap: Array | None = None
    softness: Array | None = None


def _coordinates(form: Form) -> Coordinates:
    model, scales, arrival = form.model, form.scales, form.arrival
    if isinstance(model, ConvolutionModel):
        return ConvolutionCoordinates(model, arrival)
    assert isinstance(model, StateModel)
    key = [scales.energy, scales.units, *([arrival.root, arrival.exact] if arrival else [])]
    return model.coordinates.get(key, lambda: StateCoordinates(model, scales, arrival))


class Assembly:
    """The `program` of a form, and the way from its unknowns and rows back to the form's labels.

    The border holds the coefficients of the modes, then the offsets, each in about the size of its signal.
    """

    def __init__(self, form: Form) -> None:
        self.form, self.grid, self.coordinates = form, form.model.grid, _coordinates(form)
        self._shapes = self.coordinates.behind(form.shapes)
        self._offset_units = form.scales.magnitude * form.scales.units[[*form.offsets]]
        self._extras = len(self._shapes) + len(form.offsets)
        self._plain = [
            (term, self._filter(term.on, term.taps, True))
            for terms in form.squares.values()
            for term in terms
            if term.huber is None
        ]
        self._linear = [*form.linear]
        self._blocks = [block for block in (*self._losses(), *self._limits()) if len(block.samples)]
        self._arrival_border = self._arrival_columns()
        self.program = self._program()

    def multipliers(self, values: Array) -> dict[str, Array]:
        """The rows' multipliers in the declared units, on the grid, by key."""
        found, start = {key: np.zeros(self.grid.size) for key in self.form.limits}, 0
        for block in self._blocks:
            own, start = values[start : start + len(block.samples)], start + len(block.samples)
            found[block.key] = np.zeros(self.grid.size)
            found[block.key][block.samples] = (
                (np.maximum(own, 0) if block.cap is None else own) * 2 / block.norm
            )
        return found

    def states(self, multipliers: Mapping[str, Array]) -> States:
        """What the multipliers of a like problem suggest, aligned at the last sample."""
        states = [np.zeros(0, np.int8)]
        for block in self._blocks:
            earlier = np.concatenate([np.zeros(self.grid.size), multipliers.get(block.key, ())])
            own = earlier[-self.grid.size :][block.samples] / 2
            if block.cap is None:
                states.append((own > 1e-6 * own.max()).astype(np.int8) - 1)
            else:
                states.append((np.sign(own) * (np.abs(own) > (1 - 1e-6) * block.cap)).astype(np.int8))
        return np.concatenate(states)

    def border(self, v: Array) -> tuple[Array, Array]:
        """The coefficients of the modes, and the offsets."""
        extras = v[self.program.extras]
        return extras[: len(self._shapes)], extras[len(self._shapes) :] * self._offset_units

    def variables(self, v: Array) -> Array:
        (coefficients, offsets), own = self.border(v), self.coordinates
        w = v[: own.size]
        seen = w - coefficients @ self._shapes if len(coefficients) else w
        variables = np.empty((len(self.form.model.labels), self.grid.size))
        for on, row in enumerate(variables):
            row[:] = own.operator(on, UNFILTERED).apply(seen if on else w)
            if (known := own.known(on)) is not None:
                row += known
        variables[[*self.form.offsets]] += offsets[:, None]
        return variables

    def evaluated(self, v: Array, variables: Array) -> tuple[dict[str, float], Array]:
        """The costs, and the gradient of the programme's quadratic part.

        From the filters themselves, not the Hessian, so that a fault in its assembly shows too.
        """
        form, grid, size, extras = self.form, self.grid, self.coordinates.size, self.program.extras
        coefficients = self.border(v)[0]
        first = variables[0] - coefficients @ form.shapes
        costs, errors = dict.fromkeys([*form.squares, *form.absolutes, *form.averages], 0.0), {}
        for label, terms in form.squares.items():
            for term in terms:
                errors[term] = term.errors(grid, variables[term.on] if term.on else first)
                costs[label] += term.cost(errors[term])
        for label, terms in form.absolutes.items():
            for term in terms:
                costs[label] += float(
                    term.weights @ np.abs(term.errors(grid, variables[term.on] if term.on else first))
                )
        gradient = np.zeros(len(v))
        gradient[:size], missed = self.coordinates.links(v[:size], self._arrival_shift(v[extras]))
        gradient[extras] = self._arrival_border @ missed + self._priors * v[extras] - self._prior_targets
        for term, own in self._plain:
            own.add_adjoint(term.weights * errors[term], gradient[:size], gradient[extras])
        if form.arrival is not None:
            soft = missed if form.arrival.exact is None else missed[~form.arrival.exact]
            costs["arrival"] = float(soft @ soft)
        if form.modes is not None:
            costs[form.modes.label] = float(
                form.modes.weight * np.sum((coefficients - form.modes.centre) ** 2)
            )
        for label, averages in form.averages.items():
            for row, target in map(self.dense_row, averages):
                costs[label] += float(row @ v - target) ** 2
                gradient += (row @ v - target) * row
        for affine in self._linear:
            gradient += self.dense_row(affine)[0] / 2
        return costs, gradient

    def dense_row(self, affine: Affine) -> tuple[Array, float]:
        """The a and b for which `affine` is a'v - b."""
        size, known = self.coordinates.size, self.coordinates.known(affine.on)
        row = np.zeros(size + self._extras + self.form.free_scale)
        self._filter(affine.on, UNFILTERED, False).add_adjoint(
            affine.row, row[:size], row[size:][: self._extras]
        )
        target = affine.offset - (0.0 if known is None else float(affine.row @ known))
        if self.form.free_scale:
            row[-1] = -affine.level
            return row, target
        return row, affine.level + target

    def _filter(self, on: int, taps: Array, sees_u: bool) -> Filter:
        """Every variable but the first input follows from u, and a signal may have an offset."""
        operator, offsets, count = self.coordinates.operator(on, taps), self.form.offsets, len(self._shapes)
        moved = count and (on or sees_u)
        if not moved and on not in offsets:
            return Filter(operator)
        border = np.zeros((self._extras, self.grid.size))
        for row, shape in zip(border, self._shapes if moved else (), strict=False):
            np.negative(operator.apply(shape), out=row)
        if on in offsets:
            index = [*offsets].index(on)
            border[count + index] = taps.sum() * self._offset_units[index]
        return Filter(operator, border)

    def _target(self, on: int, taps: Array, target: Array | float) -> Array:
        """What is left of `target` for the unknowns."""
        known = self.coordinates.known(on)
        return np.broadcast_to(
            target if known is None else target - self.grid.filter(taps, known), self.grid.size
        )

    def _losses(self) -> Iterator[_Block]:
        robust = [(label, term) for label, terms in self.form.squares.items() for term in terms if term.huber]
        absolute = [(label, term) for label, terms in self.form.absolutes.items() for term in terms]
        for label, term in (*robust, *absolute):
            if term.huber is None and (sign := self._certain_sign(term)):
                self._linear.append(Affine(sign * term.weights, 0.0, on=term.on))
                continue
            samples, norm = np.flatnonzero(term.weights), self.coordinates.norm(term.on, term.taps)
            weights, target = term.weights[samples], self._target(term.on, term.taps, term.target)[samples]
            cap, softness = (weights * term.huber, 1 / weights) if term.huber else (weights / 2, 0 * weights)
            yield _Block(f"{label}.{term.on}", term.on, term.taps, norm, samples, 1.0, target, cap, softness)

    def _certain_sign(self, term: Squares) -> float:
        """The sign to which a limit holds the values in an absolute term, which is then linear; or else 0."""
        if term.taps is not UNFILTERED or np.any(term.target) or self.form.modes:
            return 0.0
        for limit in self.form.limits.values():
            own = limit.on == term.on and limit.taps is UNFILTERED
            if own and np.all((limit.sign * limit.bound <= 0) | (term.weights == 0)):
                return -limit.sign
        return 0.0

    def _limits(self) -> Iterator[_Block]:
        for key, limit in self.form.limits.items():
            samples, norm = (
                np.flatnonzero(~np.isnan(limit.bound)),
                self.coordinates.norm(limit.on, limit.taps),
            )
            bound = self._target(limit.on, limit.taps, limit.bound)[samples]
            yield _Block(key, limit.on, limit.taps, norm, samples, limit.sign, bound)

    def _rows(self) -> Rows:
        filters: dict[tuple[int, bytes, bool], Filter] = {}
        index, sign, offset, cap, softness = [np.zeros(0, np.intp)], *([np.zeros(0)] for _ in range(4))
        for block in self._blocks:
            norm, sees_u = block.norm, block.cap is not None and len(self._shapes) > 0
            key = (block.on, block.taps.tobytes(), sees_u)
            if key not in filters:
                filters[key] = self._filter(block.on, block.taps / norm, sees_u)
            index.append(block.samples + list(filters).index(key) * self.grid.size)
            sign.append(np.full(len(block.samples), block.sign))
            offset.append(block.target * (block.sign / norm))
            if block.cap is not None and block.softness is not None:
                cap.append(block.cap * norm)
                softness.append(block.softness / norm**2)
        return Rows(
            tuple(filters.values()),
            np.concatenate(index),
            *map(np.concatenate, (sign, offset, cap, softness)),
        )

    def _arrival_columns(self) -> Array:
        """How each unknown of the border moves the arrival's errors."""
        arrival = self.form.arrival
        if arrival is None:
            return np.zeros((self._extras, 0))
        columns, given = np.zeros((self._extras, len(arrival.root))), arrival.root[:, arrival.size :]
        columns[: len(self._shapes)] = -self._shapes[:, : arrival.size] @ arrival.root[:, : arrival.size].T
        if given.size:
            columns[len(self._shapes) :] = (given * self._offset_units).T
        return columns

    def _arrival_shift(self, extras: Array) -> Array:
        return extras @ self._arrival_border - (self.form.arrival.target if self.form.arrival else 0.0)

    @property
    def _priors(self) -> Array:
        """The weight on the square of each unknown of the border."""
        modes = np.full(len(self._shapes), self.form.modes.weight if self.form.modes else 0.0)
        return np.append(modes, np.array([*self.form.offsets.values()]) * self._offset_units**2)

    @property
    def _prior_targets(self) -> Array:
        modes = self.form.modes
        return np.append(modes.weight * modes.centre if modes else [], np.zeros(len(self.form.offsets)))

    def _program(self) -> Program:
        form, own, count = self.form, self.coordinates, self._extras
        rows, border, origin = self._rows(), count + form.free_scale, np.zeros(own.size)
        coupling, corner, linear = (
            np.zeros((border, own.size)),
            np.zeros((border, border)),
            np.zeros(own.size + border),
        )
        core, extras = linear[: own.size], linear[own.size :][:count]
        gradient, missed = own.links(origin, self._arrival_shift(np.zeros(count)))
        core -= gradient
        if count:
            extras += self._prior_targets - self._arrival_border @ missed
            corner[:count, :count] = np.diag(self._priors)
        if count and form.arrival is not None:
            unshifted = own.links(origin, 0 * missed)[0]
            for index, column in enumerate(self._arrival_border):
                gradient, missed = own.links(origin, column)
                coupling[index] += gradient - unshifted
                corner[index, :count] += self._arrival_border @ missed
        for term, each in self._plain:
            if np.any(target := self._target(term.on, term.taps, term.target)):
                each.add_adjoint(term.weights * target, core, extras)
            each.add_border(term.weights, coupling, corner)
        for affine in self._linear:
            linear -= self.dense_row(affine)[0] / 2
        dense = [self.dense_row(average) for averages in form.averages.values() for average in averages]
        every = [term for terms in form.squares.values() for term in terms]
        curvature = float(sum(term.weights.max() * own.norm(term.on, term.taps) ** 2 for term in every))
        squares = [(each.operator, term.weights) for term, each in self._plain]
        return Program(
            self.grid,
            own.hessian(squares, [each.operator for each in rows.filters], curvature * form.scales.magnitude),
            coupling,
            corner,
            linear,
            np.reshape([row for row, _ in dense], (len(dense), len(linear))),
            np.array([target for _, target in dense]),
            rows,
            form.free_scale,
            curvature,
            form.scales.magnitude,
            own.flatness,
        )
