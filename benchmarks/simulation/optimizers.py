"""Optimizers for a table of weights with a row for each worker. No worker's state touches another's."""

import torch

BETAS = (0.9, 0.95)


class StackedMuon(torch.optim.AdamW):
    """torch.optim.Muon with `match_rms_adamw` for the blocks' matrices, in 32 bits, and AdamW for the rest."""

    def __init__(self, weights, views, rate):
        super().__init__([weights], rate, BETAS, fused=True)
        self._weights, self._views = weights, views
        self._momentum = torch.zeros_like(weights)

    def step(self):
        gradient, rate = self._weights.grad, self.param_groups[0]["lr"]
        before = self._weights.clone()
        super().step()
        nesterov = gradient.lerp(self._momentum.lerp_(gradient, 0.05), 0.95)
        tensors = zip(*(self._views(table).values() for table in (self._weights, before, nesterov)), strict=True)
        matrices = [found for found in tensors if found[0].dim() == 3]
        for weight, old, direction in matrices[2:-1]:  # not the two embeddings and the head
            size = 0.2 * max(weight.shape[1:]) ** 0.5
            weight.copy_(old * (1 - 0.01 * rate) - rate * size * orthogonalized(direction))


def orthogonalized(matrices):
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalized(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


def adamw(weights, _views, rate):
    return torch.optim.AdamW([weights], rate, BETAS, fused=True)


def sgd(weights, _views, rate):
    return torch.optim.SGD([weights], rate, momentum=0.9, fused=True)


OPTIMIZERS = {"AdamW": adamw, "SGD": sgd, "Muon": StackedMuon}
