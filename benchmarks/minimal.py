"""The baseline: plain torch, one ``S V S^T`` a step, one restart at a time.

It is written to be fast. It works in xpxp order, where joining and splitting modes is a
``block_diag`` and a slice; it carries no means, joins channel and decoder once per update, takes
all fidelities at once in closed form, and uses the fused Adam. It shares no code with the library.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

F64 = torch.float64
STEPS, WARMUP = 30, 10
TURN = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=F64)
ONE = torch.eye(2, dtype=F64)


def random_states(steps: int = STEPS) -> Tensor:
    photons, r, phi = torch.rand(3, steps, dtype=F64)
    size, cosh, sinh = 20 * photons + 1, torch.cosh(2 * r), torch.sinh(2 * r)
    u, v = sinh * torch.cos(2 * math.pi * phi), sinh * torch.sin(2 * math.pi * phi)
    return (size * torch.stack([cosh - u, -v, -v, cosh + u])).T.reshape(steps, 2, 2)


def cayley(weight: Tensor, base: Tensor) -> Tensor:
    x = torch.complex(weight - weight.T, weight + weight.T) / 4
    one = torch.eye(len(x), dtype=x.dtype)
    return base @ torch.linalg.solve(one - x, one + x)


def real_form(unitary: Tensor) -> Tensor:
    return torch.kron(unitary.real.contiguous(), ONE) + torch.kron(unitary.imag.contiguous(), TURN)


def symplectic(weight: Tensor, base: Tensor, squeezing: Tensor) -> Tensor:
    a, b = (squeezing + squeezing.mT) / 2
    flip = torch.tensor([[1.0, 0.0], [0.0, -1.0]], dtype=F64)
    generator = torch.kron(a, flip) + torch.kron(b, TURN.abs())
    return real_form(cayley(weight, base)) @ torch.matrix_exp(generator)


def run(matrix: Tensor, covs: Tensor) -> Tensor:
    io, transposed = covs.shape[-1], matrix.T
    memory, outputs = torch.eye(len(matrix) - io, dtype=F64), []
    for cov in covs:
        state = matrix @ torch.block_diag(cov, memory) @ transposed
        outputs.append(state[:io, :io])
        memory = state[io:, io:]
    return torch.stack(outputs)


def keep_outputs(matrix: Tensor, steps: int, kept: range) -> Tensor:
    """The joint state of the outputs at the ``kept`` steps, for vacuum input."""
    state = torch.eye(len(matrix) - 2, dtype=F64)  # The memory, then the outputs so far.
    looped = torch.cat([matrix[2:], matrix[:2]])
    for step in range(steps):
        earlier = torch.eye(len(state) + 2 - len(matrix), dtype=F64)
        gate = torch.block_diag(looped if step in kept else matrix[2:], earlier)
        state = gate @ torch.block_diag(ONE, state) @ gate.T
    latest_first = state[len(matrix) - 2 :, len(matrix) - 2 :]
    return latest_first.view(len(kept), 2, len(kept), 2).flip(0, 2).reshape(2 * len(kept), -1)


def determinant(cov: Tensor) -> Tensor:
    xx, xp, px, pp = cov.flatten(-2).unbind(-1)
    return xx * pp - xp * px


def fidelity_cost(outputs: Tensor, covs: Tensor, delay: int) -> Tensor:
    outputs, targets = outputs[WARMUP:], covs[WARMUP - delay : len(covs) - delay]
    mixed = (determinant(outputs) - 1) * (determinant(targets) - 1)
    return -(2 / ((determinant(outputs + targets) + mixed).sqrt() - mixed.sqrt())).mean()


def qce_cost(weight: Tensor, base: Tensor, channel: Tensor, covs: Tensor, delay: int) -> Tensor:
    """``channel`` acts on the I/O mode and its own memory, which comes before the decoder's."""
    own, theirs = len(base) - 1, len(channel) - 1
    order = [0, *range(own + 1, own + theirs + 1), *range(1, own + 1)]
    decoder = torch.block_diag(cayley(weight, base), torch.eye(theirs))[order][:, order]
    joined = real_form(decoder @ torch.block_diag(channel, torch.eye(own)))
    return fidelity_cost(run(joined, covs), covs, delay)


def stqm_cost(weight: Tensor, base: Tensor, io: int, delay: int) -> Tensor:
    matrix = real_form(cayley(weight, base))
    state, taps = matrix[:, : 2 * io], []
    looped = matrix[:, 2 * io :]
    for _ in range(11):
        taps.append(state[: 2 * io])
        state = looped @ state[2 * io :]
    taps[delay] = 10 * (taps[delay] - torch.eye(2 * io))
    return torch.linalg.matrix_norm(torch.stack(taps)).sum() / 2


def entangler_cost(weight: Tensor, base: Tensor, squeezing: Tensor, spacing: int) -> Tensor:
    """The paper's objective, after 10 steps: a loop has no exact steady state."""
    kept = range(WARMUP, WARMUP + spacing + 1, spacing)
    cov = keep_outputs(symplectic(weight, base, squeezing), kept[-1] + 1, kept)
    (a, c), (_, b) = determinant(cov.view(2, 2, 2, 2).transpose(1, 2))
    delta = a + b - 2 * c
    return torch.log((delta - (delta**2 - 4 * torch.linalg.det(cov)).sqrt()) / 2) / 2


def rate(
    weight: Tensor, base: Tensor, squeezing: Tensor, pattern: Tensor, noise: Tensor, photons: float
) -> Tensor:
    uses = len(noise) // 2
    carrier = keep_outputs(symplectic(weight, base, squeezing), uses, range(uses))
    spare = 2 * uses * (2 * photons + 1) - carrier.trace()
    modulation = pattern @ pattern.T * (spare / pattern.square().sum())
    factor = torch.linalg.cholesky(torch.stack([carrier + modulation, carrier]) + noise)
    form = factor.mT @ torch.kron(torch.eye(uses, dtype=F64), TURN) @ factor
    n = (torch.linalg.eigvalsh(form.mT @ form).sqrt() - 1) / 2
    modulated, unmodulated = ((n + 1) * torch.log2(n + 1) - n * torch.log2(n)).sum(-1) / 2
    return (modulated - unmodulated) / uses


def updater(parameters: list[Tensor], cost: Callable[[], Tensor], lr: float) -> Callable[[], None]:
    optimizer = torch.optim.Adam(parameters, lr, fused=True)

    def update() -> None:
        optimizer.zero_grad()
        cost().backward()
        optimizer.step()

    return update
