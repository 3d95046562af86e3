"""A setup's variables: finding them, and checking the formulas that use them."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from qornn_torch import limits
from qornn_torch.errors import InputError, require_distinct, suggestion
from qornn_torch.optics import formulas
from qornn_torch.optics.checking import about, checked_setting
from qornn_torch.optics.formulas import Dimension
from qornn_torch.optics.quantities import Quantity, Scale
from qornn_torch.optics.settings import (
    Control,
    Expression,
    Fixed,
    Formula,
    Setting,
    Trained,
    refuse_gradients,
)
from qornn_torch.tensors import plain
from qornn_torch.text.units import Unit, suited_to

TIME_STEP = "time_step"
ROUNDING = 1e-6  # By which a formula may pass the range of its setting.

_ANY, _TIME = Quantity(kind="any"), Quantity(None, 0, kind="time")
_TRIALS, _WITHOUT_RANGE = 256, 10


def named_in(given: Any, found: dict[str, Any]) -> Any:
    """``given`` with text in place of each named ``Trained``, which is added to ``found``."""
    if isinstance(given, Expression) or (isinstance(given, Trained) and given.name is not None):
        expression = Expression.of(given)
        for each in expression.variables:
            known = found.setdefault(str(each.name), each)
            if plain(getattr(known, "to_dict", lambda: known)()) != plain(each.to_dict()):  # noqa: B023
                raise InputError(f"two different settings are called {each.name}.")
        return expression.text
    if isinstance(given, Fixed):
        return dataclasses.replace(given, value=named_in(given.value, found))
    if isinstance(given, list | tuple):
        return [named_in(item, found) for item in given]
    return given


def _units_of(setting: Setting) -> list[Unit]:
    if isinstance(setting, Formula):
        return [unit for text in setting.texts for unit in formulas.parsed(text).units]
    return [scale.unit] if (scale := getattr(setting, "scale", None)) else []


class Variables(dict[str, Setting]):
    """By their names as they were given. The time step is the one called ``time_step``."""

    def __init__(self, given: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        given = given or {}
        limits.require_count("The number of variables", len(given), 0, limits.MAX_PARTS)
        self.names = {formulas.require_name(name): name.strip() for name in given}
        require_distinct(((formulas.spelled(name), name) for name in given), " in the variables")
        self.quantities = {
            name: _TIME if key == TIME_STEP else _ANY for key, name in self.names.items()
        }
        for name, value in zip(self.names.values(), given.values(), strict=True):
            refuse_gradients(value, name)
            self[name] = checked_setting(value, name, self.quantities[name])
        self.dimensions: dict[str, Dimension] = {}
        for name in self:
            with about(name):
                self._dimension(name, ())

    def name_of(self, key: str) -> str:
        if key not in self.names:
            hint = (
                suggestion(key, self.names)
                if self
                else "It must be a number, or be named under variables."
            )
            raise InputError(f"there is no variable {key!r:.40}. {hint}")
        return self.names[key]

    def dimension_of(self, text: str, path: tuple[str, ...] = ()) -> Dimension:
        tree = formulas.parsed(text).tree
        return formulas.dimension_of(tree, lambda key: self._dimension(self.name_of(key), path))

    def _dimension(self, name: str, path: tuple[str, ...]) -> Dimension:
        if name in path or len(path) > formulas.DEEPEST:
            raise InputError(f"it depends on itself, or on more than {formulas.DEEPEST} in a row.")
        if name not in self.dimensions:
            setting, scale = self[name], getattr(self[name], "scale", None)
            found = {Dimension.of(scale.unit) if scale else Dimension()}
            if isinstance(setting, Formula):
                texts = [text for text in setting.texts if text not in ("0", "0.0")]
                found = {self.dimension_of(text, (*path, name)) for text in texts}
            if len(found) > 1:
                raise InputError("its schedule must be in one kind of unit.")
            self.dimensions[name] = Dimension(1) if self.quantities[name] is _TIME else found.pop()
        return self.dimensions[name]

    def sources(self, setting: Setting) -> set[str]:
        """The variables that a setting follows from, also by way of others."""
        found, waiting = set[str](), [setting]
        while waiting:
            each = waiting.pop()
            texts = each.texts if isinstance(each, Formula) else []
            names = {self.name_of(key) for text in texts for key in formulas.parsed(text).names}
            waiting += [self[name] for name in names - found]
            found |= names
        return found

    def scale(self, name: str, value: float | None = None) -> Scale | None:
        """The unit to show a variable in; None for a plain number or radians.

        That is the one it was written in. A formula takes one that it or its variables have, and
        failing that an SI unit, with the prefix that suits its ``value``.
        """
        setting, dimension = self[name], self.dimensions[name]
        near = [setting, *(self[each] for each in sorted(self.sources(setting)))]
        for unit in (unit for each in near for unit in _units_of(each)):
            if Dimension.of(unit) == dimension:
                return _ANY.scale(unit)
        if any(dimension.powers) and (dimension.tag or not dimension.base_unit):
            # Radians are left out: a phase over a time may as well be in hertz.
            symbol = "dB " * (dimension.tag == "decibels") + dimension.symbol
            return Scale(Unit(symbol, "ratio"), 1.0)
        return dimension.base_unit and _ANY.scale(suited_to(value, dimension.base_unit))

    def used_by(self, settings: Iterable[Setting]) -> set[str]:
        """The variables that matter to a circuit with these settings."""
        return {TIME_STEP}.union(*map(self.sources, [*settings, self.get(TIME_STEP, Fixed(0))]))

    def constant(self, name: str) -> float | None:
        """A variable's value, if it is there and nothing that it follows from can change."""
        if name not in self:
            return None
        settings = [self[each] for each in {name, *self.sources(self[name])}]
        if any(not isinstance(s, Fixed) or isinstance(s.value, list) for s in settings):
            return None
        return float(self._sampler()(name)[0])

    def _sampler(self) -> Callable[[str], Tensor]:
        generator = torch.Generator().manual_seed(0)

        @functools.cache
        def sampled(name: str) -> Tensor:
            return self._samples(name, sampled, generator)

        return sampled

    def evaluated(
        self,
        text: str,
        quantity: Quantity,
        variable: Callable[[str], Tensor],
        like: Tensor,
        clamps: bool = False,
    ) -> Tensor:
        value = formulas.value_of(
            formulas.parsed(text).tree, lambda k: variable(self.names[k]), like, clamps
        )
        return quantity.converted(value, self.dimension_of(text))

    def check(self, uses: list[tuple[str, Formula, Quantity]]) -> None:
        """``uses`` are the parts' formulas, each with its place. All must stay in their range."""
        own = [
            (name, s, self.quantities[name]) for name, s in self.items() if isinstance(s, Formula)
        ]
        kinds: dict[str, set[str]] = {}
        for place, formula, quantity in uses + own:
            with about(place):
                for text in formula.texts:
                    quantity.converted(0.0, self.dimension_of(text))
                    self._inherit(formulas.parsed(text), quantity, kinds)
                    formulas.warn_of_bare_terms(
                        text,
                        lambda key: self.dimensions[self.names[key]],
                        lambda key: self.constant(self.names[key]),
                    )
                bare = [t for t in formula.texts if re.fullmatch(r"[-+.\d]*[1-9][.\d]*", t)]
                if bare and any(self.dimension_of(text).tag for text in formula.texts):
                    raise InputError(f"{bare[0]} has no unit, beside values that have one.")
        for name, found in kinds.items():
            if found == {"angle"}:  # Then it starts anywhere, and is reported within one turn.
                self.quantities[name] = self.quantities[name]._replace(kind="angle")
        sampled, used = self._sampler(), self.used_by(formula for _, formula, _ in uses)
        # What is only reported may be infinite at an end, as the Q of a lossless ring is.
        for place, formula, quantity in uses + [each for each in own if each[0] in used]:
            if not any(isinstance(self[name], Control) for name in self.sources(formula)):
                with about(place):
                    for text in formula.texts:
                        self._require_range(text, quantity, sampled)

    def _inherit(
        self, parsed: formulas.Parsed, quantity: Quantity, kinds: dict[str, set[str]]
    ) -> None:
        """A variable that is a setting as it stands keeps to that setting's range."""
        for name in map(self.name_of, parsed.names):
            kinds.setdefault(name, set()).add(quantity.kind if parsed.name else "any")
            if parsed.name and self.dimensions[name].tag != "decibels":
                _, low, high, _ = own = self.quantities[name]
                self.quantities[name] = own._replace(
                    low=max(low, quantity.low), high=min(high, quantity.high)
                )

    def _samples(
        self, name: str, sampled: Callable[[str], Tensor], generator: torch.Generator
    ) -> Tensor:
        """Values that it may take: half of them at its ends."""
        setting, quantity = self[name], self.quantities[name]
        share = torch.rand(_TRIALS, generator=generator, dtype=torch.float64, device="cpu")
        if isinstance(setting, Trained):
            _, low, high, _ = quantity.within(setting)
            low, high = (
                math.copysign(_WITHOUT_RANGE, x) if math.isinf(x) else x for x in (low, high)
            )
            share[::2] = share[::2].round()
            return torch.lerp(share.new_tensor(low), share.new_tensor(high), share)
        if isinstance(setting, Formula):
            values = [self.evaluated(text, quantity, sampled, share) for text in setting.texts]
            return torch.stack([value.expand(_TRIALS) for value in values])[
                (share * len(values)).long(), range(_TRIALS)
            ]
        listed = share.new_tensor(getattr(setting, "value", 0.0)).flatten()
        return listed[(share * len(listed)).long()]

    def _require_range(
        self, text: str, quantity: Quantity, sampled: Callable[[str], Tensor]
    ) -> None:
        parsed, like = formulas.parsed(text), torch.empty(0, dtype=torch.float64, device="cpu")
        if self.dimension_of(text).tag == "decibels" and (
            parsed.name or quantity.kind == "efficiency"
        ):
            for extreme in self.evaluated(text, _ANY, sampled, like).aminmax():
                quantity.require_clear_sign(round(float(extreme), 9))
        value = self.evaluated(text, quantity, sampled, like).expand(_TRIALS)
        is_inside = (value >= quantity.low - ROUNDING) & (value <= quantity.high + ROUNDING)
        if len(bad := (~(is_inside & value.isfinite())).nonzero()):
            names, at = sorted(map(self.name_of, parsed.names)), int(bad[0])
            where = ", ".join(f"{name} = {sampled(name)[at]:.6g}" for name in names)
            raise InputError(
                f"{text} is {value[at]:.6g} where {where}, but must be a number from "
                f"{quantity.low:g} to {quantity.high:g}. Narrow the variables' ranges."
            )
