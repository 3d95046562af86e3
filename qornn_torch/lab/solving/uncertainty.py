"""How well the records fix each unknown: errors, what is undetermined, and possible devices."""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from qornn_torch.lab.likelihoods.likelihood import Shared
from qornn_torch.lab.solving.marquardt import minimized
from qornn_torch.lab.solving.problem import Linear, Problem
from qornn_torch.lab.solving.profile import profile_ends
from qornn_torch.lab.solving.search import AS_GOOD

DEVICES = 256

_FLAT = 1e-6  # A direction that changes the records this much less than the steepest.
_INVOLVED = 1e-3
_FENCE = 30  # In widths of a range: the largest error that the curvature can give.
_ANCHOR_BUDGET, _MOST_ANCHORS = 3e6, 64


class Curvature:
    """The problem as linear around ``best``.

    ``pivots`` are one unknown for each direction in which no record changes. With those held, all
    others follow. ``is_free`` marks every unknown that takes part in such a direction.
    """

    def __init__(self, problem: Problem, best: Tensor, generator: torch.Generator) -> None:
        self.problem, self.best = problem, best
        reach = problem.quadratic(best[None], problem.box.width[None]).reach
        records, reach = problem.linear(best[None], reach, is_fine=True)
        self.reach = reach[0]
        self.pivots, self.is_free = self._flat_directions(records, generator)
        self._root = _root([each.slopes[0] for each in records] + [torch.diag(problem.firmness)])
        self.firmness = self._root.norm(dim=0)  # One over each error, with all others held.
        self.inverse = self.inverse_without(self.pivots)
        self.locals = [
            problem.local(index, best[None], each, self.inverse)
            for index, each in enumerate(records)
        ]
        self._share_out_unknowns()

    @property
    def information(self) -> Tensor:
        return self._root.T @ self._root

    def _share_out_unknowns(self) -> None:
        """By an orthogonal basis, since the inverse has few digits where the problem folds."""
        kept = [i for i in range(len(self.best)) if i not in self.pivots]
        parts = [_root([each.slopes]) for each in self.locals] + [torch.diag(self.problem.firmness)]
        basis = torch.linalg.qr((torch.cat(parts) * self.reach)[:, kept]).Q
        shares = [float(rows.square().sum()) for rows in basis.split([*map(len, parts)])]
        pairs = zip(self.locals, shares, strict=False)  # The last share is the priors'.
        self.locals = [each._replace(fitted=share) for each, share in pairs]

    def inverse_without(self, held: list[int]) -> Tensor:
        kept = torch.tensor([i for i in range(len(self.best)) if i not in held], dtype=torch.int64)
        inverse = torch.diag(0 * self.best)
        if len(kept):
            # A fold has no curvature, and rounding would spread its huge variance over all.
            fenced = torch.cat([self._root, torch.diag(1 / (_FENCE * self.problem.box.width))])
            _, sizes, turn = torch.linalg.svd((fenced * self.reach)[:, kept], False)
            sizes = sizes.clamp(min=1e-13 * float(sizes[0]) + 1e-100)
            root = turn.T / sizes * self.reach[kept, None]
            inverse[kept[:, None], kept] = root @ root.T
        return inverse

    def _flat_directions(
        self, records: list[Linear], generator: torch.Generator
    ) -> tuple[list[int], Tensor]:
        """Those that stay flat a little way off, which the fold at critical coupling does not."""
        null = self._null_space(records)
        if len(null):
            low, high, _ = self.problem.box
            share = 0.5 + torch.rand(2, len(self.best), generator=generator, dtype=torch.float64)
            inward = torch.where(self.best - low < high - self.best, 1.0, -1.0)
            for move in share * inward * self.reach * 0.02:
                if self.problem.cost(point := (self.best + move)[None]).isfinite():
                    other = self._null_space(self.problem.linear(point, self.reach[None], True)[0])
                    null = other if len(other) <= len(null) else null
        is_free, pivots = null.norm(dim=0) > _INVOLVED, []
        for _ in range(len(null)):
            pivots.append(int(null.norm(dim=0).argmax()))
            along = null[:, pivots[-1]] / null[:, pivots[-1]].norm()
            null = null - along[:, None] * (along @ null)
        return pivots, is_free

    def _null_space(self, records: list[Linear]) -> Tensor:
        roots = [_root([each.slopes[0]]) * self.reach for each in records]
        rows = [root / (root.norm() + 1e-300) for root in roots]
        rows.append(torch.diag((self.problem.firmness > 0).double()))
        _, sizes, directions = torch.linalg.svd(torch.cat(rows), False)
        return directions[sizes < _FLAT]


def _root(slopes: list[Tensor]) -> Tensor:
    """A small matrix with the same information, ``root.T @ root``."""
    return torch.linalg.qr(torch.cat(slopes, -1).T.nan_to_num(), "r").R


def _common(records: list[list[Shared]]) -> tuple[Tensor | float, list[float]]:
    """The scatter from noise that records share; and with how many others each does, on average."""
    every = [shared for record in records for shared in record]
    if not every:
        return 0.0, [0.0] * len(records)
    _, places, users = np.unique(
        np.concatenate([shared.names for shared in every]), return_inverse=True, return_counts=True
    )
    pulls = torch.cat([shared.pulls for shared in every], 1)
    pulls = pulls.new_zeros(len(pulls), len(users)).index_add_(1, torch.from_numpy(places), pulls)
    ends = np.cumsum([sum(len(shared.names) for shared in record) for record in records])
    counts = [
        float(own.mean()) - 1 if len(own) else 0 for own in np.split(users[places], ends[:-1])
    ]
    return pulls @ pulls.T, counts


class Uncertainty:
    """Errors come from the curvature where the cost is a parabola, and else from its profile."""

    def __init__(self, curvature: Curvature) -> None:
        self.curvature, self.problem, self.best = curvature, curvature.problem, curvature.best
        (low, high, width), inverse, problem = self.problem.box, curvature.inverse, self.problem
        pairs = list(zip(problem.terms, curvature.locals, strict=True))
        each = [term.likelihood.scatter(local) for term, local in pairs]
        common, sharers = _common([term.likelihood.shared(local) for term, local in pairs])
        priors = torch.diag(problem.firmness**2)
        scatter = sum(each, priors) + common
        information = sum((local.slopes @ local.slopes.T for local in curvature.locals), priors)
        self.locals = [
            local._replace(others=scatter - own, sharers=count)
            for local, own, count in zip(curvature.locals, each, sharers, strict=True)
        ]
        self._excess = scatter - information
        self.covariance = self.sandwich(inverse)
        self.inflation = (self.covariance.diag() / inverse.diag()).nan_to_num(1).clamp(0.01, 1e4)
        self._alone = information.diag().rsqrt().minimum(width)  # With all the others held.
        room = torch.minimum(self.best - low, high - self.best)
        self.is_at_end = (room < 0.02 * self._alone.minimum(width / 100)) & ~curvature.is_free
        self.errors = self.covariance.diag().sqrt().where(~curvature.is_free, math.inf)
        self.is_profiled = torch.zeros_like(self.is_at_end)
        self.extents = self.errors[:, None].repeat(1, 2)  # Down and up, at one deviation.
        if doubtful := (~self._is_parabola() & ~curvature.is_free).nonzero()[:, 0].tolist():
            self._profile(doubtful)

    def sandwich(self, inverse: Tensor) -> Tensor:
        return inverse + inverse @ self._excess @ inverse

    def _is_parabola(self) -> Tensor:
        """Whether the cost rises as the curvature says, two errors to each side."""
        (low, high, width), at_end = self.problem.box, self.is_at_end.nonzero()[:, 0].tolist()
        inverse = self.curvature.inverse_without(self.curvature.pivots + at_end)
        moves = 2 * inverse * (self.inflation / inverse.diag()).sqrt()[:, None]
        moves = moves.nan_to_num(0, 0, 0)
        points = torch.cat([self.best - moves, self.best + moves])
        costs = self.problem.cost(torch.cat([self.best[None], points.clamp(low, high)]))
        rise = ((costs[1:] - costs[0]).view(2, -1) / self.inflation).clamp(min=0).sqrt() / 2
        is_inside = ((points >= low) & (points <= high)).all(-1).view(2, -1)
        is_near = (self.curvature.inverse.diag() < 4 * inverse.diag()) & (self.errors < width / 8)
        is_hidden = torch.tensor([column.is_hidden for column in self.problem.columns])
        return ((is_inside & (rise > 0.8) & (rise < 1.25)).all(0) & is_near) | is_hidden

    def _profile(self, columns: list[int]) -> None:
        ends, width = self.ends(columns, 1.0), self.problem.box.width
        self.extents[columns], farther = ends, ends.amax(-1)
        is_other = ~((farther / self.errors[columns] - 1).abs() <= 0.15)
        self.is_profiled[columns] = is_other
        self.errors[columns] = farther.where(is_other, self.errors[columns])
        if wide := [i for i in columns if self.extents[i].sum() > width[i] / 4]:
            ends, (low, high, _) = self.ends(wide, 2.0), self.problem.box
            whole = torch.where(self.problem.is_periodic, math.tau, high - low)[wide]
            self.errors[wide] = self.errors[wide].where(ends.sum(-1) < 0.999 * whole, math.inf)

    def ends(self, columns: list[int], deviations: float) -> Tensor:
        """How far down and up each of these goes within so many standard deviations."""
        inverse, guesses = self.curvature.inverse, []
        for i in columns:
            spread = float((inverse[i, i] * self.inflation[i]).sqrt())
            is_sane = 0 < spread < min(300 * self._alone[i], self.problem.box.width[i] / 4)
            path = inverse[i] / inverse[i, i] if is_sane else torch.eye(len(inverse))[i].double()
            first = min(3 * self._alone[i], self.problem.box.width[i] / 8)
            guesses.append(deviations * (spread if is_sane else first) * path)
        rises = deviations**2 * self.inflation[columns]
        return profile_ends(self.problem, self.best, columns, rises, torch.stack(guesses))

    def devices(self) -> tuple[Tensor, bool]:
        """Rows from the joint uncertainty, and whether they also cover what is undetermined.

        Along a valley that is flat or bent, some unknowns are drawn first and the others fitted
        to them. What is left is normal.
        """
        # Two fits must not get the same draws, which would tie their errors together.
        generator = torch.Generator().manual_seed(zlib.crc32(self.best.float().numpy().tobytes()))
        loose, (low, high, _) = self.loose(), self.problem.box
        count = self.problem.affordable(_ANCHOR_BUDGET, 0, _MOST_ANCHORS)
        is_whole = not loose or count >= 8
        anchors = self._anchors(loose, count, generator) if loose and is_whole else self.best[None]
        normal = torch.randn(DEVICES // 2, len(self.best), generator=generator, dtype=torch.float64)
        if normal.shape[1] < DEVICES // 4:  # Then their covariance is exactly 1.
            normal = torch.linalg.qr(normal).Q * len(normal) ** 0.5
        normal = torch.cat([normal, -normal])
        covariance = self.sandwich(self.curvature.inverse_without(loose))
        covariances = covariance[None] if len(anchors) == 1 else self._covariances(anchors, loose)
        # Along a valley that is nearly flat, rounding can leave a variance below 0.
        variances = covariances.diagonal(dim1=1, dim2=2).nan_to_num(0, 0, 0)
        spread = variances.clamp(min=0).sqrt()
        correlations = (covariances / spread[:, None] / spread[..., None]).nan_to_num(0, 0, 0)
        sizes, turn = torch.linalg.eigh(correlations.clamp(-1, 1))
        roots = spread[..., None] * turn * sizes.clamp(min=0).sqrt()[:, None]
        own = torch.arange(DEVICES) % len(anchors)
        return (anchors[own] + (roots[own] @ normal[..., None])[..., 0]).clamp(low, high), is_whole

    def loose(self) -> list[int]:
        """The fewest unknowns that leave the others' errors normal once they are held."""
        loose, width = list(self.curvature.pivots), self.problem.box.width
        while True:
            spread = self.sandwich(self.curvature.inverse_without(loose)).diag().sqrt()
            is_bent = self.is_profiled | self.errors.isinf()
            excess = spread / self.errors.minimum(width / 4) * is_bent
            if not excess.nan_to_num().max() > 1.5:
                return loose
            loose.append(int(excess.nan_to_num().argmax()))

    def _anchors(self, loose: list[int], count: int, generator: torch.Generator) -> Tensor:
        (low, high, width), ends = self.problem.box, self.ends(loose, 3**0.5)
        down, up = ends.minimum(width[loose, None]).T
        shares = torch.stack([torch.randperm(count, generator=generator) for _ in loose], 1) + 0.5
        start, held = self.best.repeat(count, 1), torch.zeros_like(self.is_at_end)
        start[:, loose] += shares / count * (down + up) - down
        held[loose] = True
        x, cost = minimized(self.problem, start.clamp(low, high), held=held, tolerance=1e-3)
        is_good = cost < self.problem.cost(self.best[None]) + AS_GOOD * self.inflation.max()
        return x[is_good] if is_good.any() else self.best[None]

    def _covariances(self, anchors: Tensor, loose: list[int]) -> Tensor:
        reach, is_kept = self.curvature.reach, torch.ones_like(self.best)
        is_kept[loose] = 0
        scale = (reach * is_kept)[:, None] * (reach * is_kept)
        curvature = self.problem.quadratic(anchors, reach.expand_as(anchors)).curvature * scale
        limit = torch.diag((reach / self.errors.minimum(self.problem.box.width)) ** 2 / 100)
        return self.sandwich(torch.linalg.inv_ex(curvature + limit)[0].nan_to_num() * scale)
